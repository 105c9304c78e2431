"""Models behind the `umbridge` package's own server, which listens on the loopback address only."""

import asyncio
import itertools
import socket
import threading
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from examples import blocks
from support import LinearGaussian, errors, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

umbridge = pytest.importorskip("umbridge")
web = pytest.importorskip("aiohttp.web")

PROBLEM = LinearGaussian(size=3, n_observations=4, noise=0.3)
HESSIAN = PROBLEM.matrix.T @ PROBLEM.matrix / PROBLEM.noise**2
OBSERVED = {"data": PROBLEM.data, "noise": PROBLEM.noise}
POINTS = np.random.default_rng(0).normal(size=(4, 3))
INPUTS, OUTPUTS = (slice(0, 1), slice(1, 3)), (slice(0, 3), slice(3, 4))


class Forward(umbridge.Model):
    """The linear map, in two input and two output vectors."""

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [3, 1]

    def __call__(self, parameters, config):
        values = PROBLEM.matrix @ np.hstack(parameters) + config.get("offset", 0.0)
        return [values[block].tolist() for block in OUTPUTS]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (sens @ PROBLEM.matrix[OUTPUTS[out_wrt], INPUTS[in_wrt]]).tolist()

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        return (PROBLEM.matrix[OUTPUTS[out_wrt], INPUTS[in_wrt]] @ vec).tolist()

    supports_evaluate = supports_gradient = supports_apply_jacobian = lambda self: True


class NoGradient(Forward):
    def supports_gradient(self):
        return False


class Likelihood(umbridge.Model):
    def get_input_sizes(self, config):
        return [3]

    def get_output_sizes(self, config):
        return [1]

    def __call__(self, parameters, config):
        return [[float(PROBLEM(np.array(parameters[0]))[0])]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (sens[0] * PROBLEM(np.array(parameters[0]))[1]).tolist()

    def apply_hessian(self, out_wrt, in_wrt1, in_wrt2, parameters, sens, vec, config):
        return (-sens[0] * HESSIAN @ vec).tolist()

    supports_evaluate = supports_gradient = supports_apply_hessian = lambda self: True


class Awkward(Likelihood):
    """Far from the prior's mean it fails, in several ways, or waits for three more requests."""

    company = threading.Barrier(4, timeout=20)

    def __call__(self, parameters, config):
        first = parameters[0][0]
        if first == 10:
            return [[float("nan")]]
        if first == 20 or config.get("broken"):
            raise RuntimeError("the solver diverged")
        if first == 30:
            self.company.wait()
        return super().__call__(parameters, config)

    def supports_apply_hessian(self):
        return False


class Stateful(Likelihood):
    """Its derivatives are those at the last point that it evaluated, as in many adjoint codes."""

    last = None

    def __call__(self, parameters, config):
        Stateful.last = parameters
        return super().__call__(parameters, config)

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return super().gradient(out_wrt, in_wrt, self.last, sens, config)

    def apply_hessian(self, out_wrt, in_wrt1, in_wrt2, parameters, sens, vec, config):
        return (-HESSIAN @ vec * (self.last == parameters)).tolist()


class Server:
    drops = 0
    """So many of the next connections are cut."""
    gateway_errors = 0
    """So many of the next requests get the page of a proxy whose server is gone."""
    in_place_of = None
    """Maps the path of a request to a gateway's status and text, or to None."""

    @web.middleware
    async def trouble(self, request, handler):
        if self.drops > 0:
            self.drops -= 1
            request.transport.abort()
        if self.gateway_errors > 0:
            self.gateway_errors -= 1
            return web.Response(status=502, text="<html>Bad Gateway</html>")
        if self.in_place_of and (reply := self.in_place_of(request.path)):
            return web.Response(status=reply[0], text=reply[1])
        return await handler(request)


@contextmanager
def loopback():
    with socket.socket() as own, mock.patch.dict("os.environ", no_proxy="127.0.0.1"):
        own.bind(("127.0.0.1", 0))
        yield own, f"http://127.0.0.1:{own.getsockname()[1]}"


@pytest.fixture(scope="module")
def server():
    served = [kind(kind.__name__) for kind in (Forward, NoGradient, Likelihood, Awkward, Stateful)]
    with mock.patch.object(umbridge, "serve_models") as serve_models:
        exec(blocks("umbridge")[0], {})
    served += serve_models.call_args.args[0]
    # serve_models would listen on every interface, so its application is started here instead.
    with mock.patch.object(web, "run_app") as run_app:
        umbridge.serve_models(served, max_workers=4)
    server, application = Server(), run_app.call_args.args[0]
    application.middlewares.append(server.trouble)
    loop, runner = asyncio.new_event_loop(), web.AppRunner(application, access_log=None)
    with loopback() as (own, server.url):
        loop.run_until_complete(runner.setup())
        loop.run_until_complete(web.SockSite(runner, own).start())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        yield server
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(runner.cleanup())
    loop.close()


def connect(server, name, prior=PROBLEM.prior, **options):
    return psvgd.umbridge_model(server.url, name, prior, **options)


def test_the_manuals_client_samples_the_manuals_server(server):
    exec(blocks("umbridge")[1].replace("http://localhost:4242", server.url), names := {})
    assert names["result"].mean == pytest.approx([np.log(1.2), 0.4 - np.log(1.2)], abs=0.01)


@pytest.mark.parametrize(("name", "options"), [("Forward", OBSERVED), ("Likelihood", {})])
def test_values_gradients_and_hessian_actions_are_the_closed_forms(server, name, options):
    target = as_problem(connect(server, name, **options))
    assert np.column_stack(target.evaluate(POINTS)) == pytest.approx(
        np.column_stack(PROBLEM(POINTS))
    )
    assert target.curvature(POINTS[0], np.eye(3)) == pytest.approx(HESSIAN)
    assert target.noise.n_observations == (4 if options else None)


def test_a_served_forward_map_shows_its_residuals_and_is_still_an_array_model(server):
    model = connect(server, "Forward", **OBSERVED)
    assert model.log_likelihood_and_gradient(POINTS)[1] == pytest.approx(PROBLEM(POINTS)[1])
    residuals = (POINTS @ PROBLEM.matrix.T - PROBLEM.data) / PROBLEM.noise
    costs = 2.5 * np.log1p(residuals**2 / 4).sum(axis=1)
    assert as_problem(psvgd.robust(model)).evaluate(POINTS)[0] == pytest.approx(-costs)
    jacobian = as_problem(model).pull_back(POINTS[0], np.eye(4))
    assert jacobian == pytest.approx(PROBLEM.matrix / PROBLEM.noise)


def test_a_server_without_hessian_actions_is_not_asked_for_them(server):
    assert not as_problem(connect(server, "Awkward")).forward.has_curvature


def test_the_config_reaches_the_model(server):
    model = connect(server, "Forward", data=PROBLEM.data + 2, noise=0.3, config={"offset": 2})
    assert as_problem(model).evaluate(POINTS)[0] == pytest.approx(PROBLEM(POINTS)[0])


def test_a_served_posterior_matches_its_closed_form(server):
    result = sample(connect(server, "Likelihood"), n_particles=16, max_evaluations=700)
    assert max(errors(result, PROBLEM.mean, PROBLEM.variance)) < 0.05


def test_requests_are_in_flight_together(server):
    points = np.column_stack([np.full(4, 30.0), POINTS[:, 1:]])
    values, _ = as_problem(connect(server, "Awkward", parallel_requests=4)).evaluate(points)
    assert values == pytest.approx(PROBLEM(points)[0])


def test_a_failed_solve_loses_its_own_point_only(server):
    points = np.column_stack([[10, 20, np.inf, 0], POINTS[:, 1:]])
    values, _ = as_problem(connect(server, "Awkward")).evaluate(points)
    assert np.isnan(values).tolist() == [True, True, True, False]


@pytest.mark.parametrize("trouble", ["drops", "gateway_errors"])
def test_a_lost_connection_is_tried_again(server, trouble):
    target = as_problem(connect(server, "Likelihood", parallel_requests=1))
    setattr(server, trouble, 2)
    assert target.evaluate(POINTS)[0] == pytest.approx(PROBLEM(POINTS)[0])
    assert getattr(server, trouble) == 0


@pytest.mark.parametrize(
    "reply",
    [
        (429, '{"error": {"type": "RateLimit", "message": "slow down"}}'),
        (503, '{"message": "no healthy upstream"}'),
        (200, '{"output": [[1.'),
        *((status, "<html>Sorry</html>") for status in (404, 500, 502, 504)),
    ],
)
def test_a_gateway_that_fails_some_solves_changes_no_value(server, monkeypatch, reply):
    target = as_problem(connect(server, "Likelihood", parallel_requests=1))
    replies = itertools.cycle([reply, reply, reply, None, None, None])
    monkeypatch.setattr(server, "in_place_of", lambda path: path != "/Info" and next(replies))
    assert np.column_stack(target.evaluate(POINTS[:2])) == pytest.approx(
        np.column_stack(PROBLEM(POINTS[:2]))
    )


@pytest.mark.parametrize("status", [500, 503])
def test_a_server_that_is_lost_in_mid_run_leaves_a_checkpoint(
    server, monkeypatch, tmp_path, status
):
    model, count = connect(server, "Likelihood", patience=0.1), itertools.count()
    monkeypatch.setattr(server, "in_place_of", lambda _: next(count) > 80 and (status, "gone"))
    with pytest.raises(ConnectionError, match=f"status {status}"):
        sample(model, n_particles=16, checkpoint=tmp_path / "run.ckpt")
    assert (tmp_path / "run.ckpt").exists()


def test_a_server_that_keeps_state_is_refused_parallel_requests(server):
    with pytest.raises(psvgd.InputError, match="keeps state.*parallel_requests=1"):
        connect(server, "Stateful", parallel_requests=4)


def test_a_server_that_keeps_state_gets_its_requests_in_order_even_if_it_restarts(
    server, monkeypatch
):
    with pytest.warns(UserWarning, match="keeps state between requests"):
        target = as_problem(connect(server, "Stateful"))
    count = itertools.count()

    def restart(path):
        if path == "/Gradient" and next(count) == 1:
            Stateful.last = [[0.0, 0.0, 0.0]]
            return 502, "restarting"

    monkeypatch.setattr(server, "in_place_of", restart)
    assert target.evaluate(POINTS)[1] == pytest.approx(PROBLEM(POINTS)[1])
    assert target.curvature(POINTS[0], np.eye(3)) == pytest.approx(HESSIAN)


def test_a_server_that_stays_away_ends_the_run_and_is_not_taken_for_failed_solves(
    server, monkeypatch
):
    model = connect(server, "Likelihood", patience=0.1)
    monkeypatch.setattr(server, "drops", np.inf)
    with pytest.raises(ConnectionError, match="no UM-Bridge server has answered"):
        sample(model)


def test_an_address_where_nothing_listens_is_named():
    with loopback() as (_, url), pytest.raises(psvgd.InputError, match=f"{url}.*Check the address"):
        psvgd.umbridge_model(url, "Forward", PROBLEM.prior, patience=0)


@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("NoGradient", OBSERVED, "offers no gradient"),
        ("FORWARD", OBSERVED, "no model 'FORWARD'; it offers.*Forward"),
        ("Forward", {}, "give data and noise"),
        ("Forward", {"data": PROBLEM.data}, "both data and noise"),
        ("Forward", {"data": [1, 2], "noise": 1}, "data must be 4 finite"),
        ("Forward", {**OBSERVED, "noise": [1, 1, 0, 1]}, "noise must be a positive"),
        ("Likelihood", {"prior": psvgd.UniformPrior(0, 1, size=5)}, "takes 3 numbers.*has 5"),
        ("Likelihood", {"prior": None}, "must be a GaussianPrior"),
        ("Likelihood", {"config": {"level": object()}}, "JSON"),
        ("Likelihood", {"parallel_requests": 0}, "parallel_requests"),
        ("Awkward", {"config": {"broken": True}}, "fails at the centre of the prior.*500"),
    ],
)
def test_bad_input_is_named(server, name, options, complaint):
    with pytest.raises(psvgd.InputError, match=complaint):
        connect(server, name, **options)
