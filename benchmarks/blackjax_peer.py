"""BlackJAX's NUTS or SVGD on an array problem. This runs in BlackJAX's own environment.

Arguments: the problem (.npz), "nuts" or "svgd", the number of steps, and where to put the draws.
Times include compilation.
"""

import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax

jax.config.update("jax_enable_x64", True)
problem, method, n_steps = dict(np.load(sys.argv[1])), sys.argv[2], int(sys.argv[3])

# Both work on the prior's white noise z, the form that suits them best.
if "features" in problem:
    size = problem["features"].shape[1]

    def parameter(z):
        return problem["scale"] * z

    def log_likelihood(z):
        logits = problem["features"] @ parameter(z)
        return jnp.sum(problem["labels"] * logits - jnp.logaddexp(0, logits))

else:
    size = 100

    def parameter(z):
        return 0.1 * jnp.cumsum(z, axis=-1)

    def log_likelihood(z):
        def advance(u, noise):
            u = u + 0.1 * u * (1 - u**2) / (1 + u**2) + 0.1 * noise
            return u, u

        path = jax.lax.scan(advance, 0.0, z)[1]
        return -0.5 * jnp.sum(
            ((path[problem["steps"]] - problem["values"]) / problem["noise"]) ** 2
        )


def log_density(z):
    return log_likelihood(z) - 0.5 * z @ z


def nuts(key):
    warm_key, key = jax.random.split(key)
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), info = warm_up.run(warm_key, jnp.zeros(size), num_steps=500)
    step = blackjax.nuts(log_density, **tuned).step

    def one(state, key):
        state, info = step(key, state)
        return state, (state.position, info.num_integration_steps)

    draws, steps = jax.lax.scan(one, state, jax.random.split(key, n_steps))[1]
    return draws, int(steps.sum() + info.info.num_integration_steps.sum())


def svgd(key, rate):
    sampler = blackjax.svgd(jax.grad(log_density), optax.adam(rate))
    start = jax.random.normal(key, (128 if size == 100 else 32, size))
    state = sampler.init(start, {"length_scale": jnp.array(2.0 * size / np.log(len(start)))})
    state = jax.lax.scan(lambda s, _: (sampler.step(s), None), state, length=n_steps)[0]
    return state.particles, n_steps * len(start)


began, key = time.perf_counter(), jax.random.key(int(sys.argv[5]))
draws, evaluations = nuts(key) if method == "nuts" else svgd(key, float(sys.argv[6]))
draws = np.asarray(parameter(draws))
np.savez(sys.argv[4], draws=draws, evaluations=evaluations, seconds=time.perf_counter() - began)
