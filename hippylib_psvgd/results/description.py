"""A result in a few lines of text."""

from __future__ import annotations

from typing import Any

from ..inference.gradient_checks import GRADIENT_SOUND
from ..model.noise import GAUSSIAN, WHITE
from .verdict import Diagnostics


def describe(summary: dict[str, Any]) -> str:
    found, method = Diagnostics(**summary["diagnostics"]), summary["method"]
    asides = [
        f"{count:,} {one if count == 1 else several}"
        for count, one, several in (
            (summary.get("n_hessian_actions"), "was a Hessian action", "were Hessian actions"),
            (found.n_failures, "failed and was rejected", "failed and were rejected"),
        )
        if count
    ]
    by_particles = found.rhat is None and not summary.get("laplace")
    limit = "the number of particles" if by_particles else "the memory or the budget"
    rows = {
        "estimated error": f"mean {found.mean_error:.2g} standard deviations, "
        f"variance {found.variance_error:.1%}",
        "subspace": f"{summary['rank']} of {summary['dimension']:,} dimensions"
        + (f", capped by {limit}" if found.rank_capped else ""),
    }
    if weighing := summary.get("laplace"):
        rows["draws"] = (
            "from the Laplace approximation; {n_draws} were weighed, and count as "
            "{effective_draws:.0f}".format(**weighing)
        )
    elif found.rhat is None:
        rows["subspace"] += f"; truncation bound {found.truncation_bound:.2g}"
        rows["Stein discrepancy"] = f"{found.stein_discrepancy:.2g}"
    elif summary.get("draw_bias") is not None:
        rows["draws"] = "independent: the posterior is Gaussian, as far as the checks can tell"
    else:
        rows["chains"] = (
            f"R-hat {found.rhat:.3f}, effective sample size {found.effective_sample_size:,.0f}"
            + (f", {found.n_divergences:,} diverged" if found.n_divergences else "")
            + (f", {found.n_modes} modes" if found.n_modes > 1 else "")
        )
    if search := summary.get("mode_search"):
        rows["search for modes"] = (
            "{probes:,} probes of the prior and {ascents:,} ascents; a mode that none of them was "
            "near is not in the result".format(**search)
        )
    if summary.get("weight_variance") is not None:
        sizes = " and ".join(f"{each:,}" for each in summary.get("levels", [])[:-1])
        where = f" on {sizes} parameters" * bool(sizes)
        rows["coarse model"] = (
            f"{summary['n_coarse_evaluations']:,} evaluations{where}; the log-weights have a "
            f"variance of {summary['weight_variance']:.2g}"
        )
    if found.pareto_k is not None:
        rows["weights"] = f"Pareto k {found.pareto_k:.2f}"
    if (trace := summary.get("covariance_trace")) is not None:
        rows["covariance"] = f"trace {trace:.3g}"
    if (gain := summary.get("information_gain")) is not None:
        rows["information"] = f"{gain:.3g} nats gained from the prior"
    for name, factor in summary.get("hyperparameters", {}).items():
        rows[name.replace("_", " ")] = "{mean:.3g} ± {deviation:.2g} times the stated".format(
            **factor
        )
    if (found.gradient_error or 0.0) > GRADIENT_SOUND:
        rows["gradient"] = f"{found.gradient_error:.1%} from finite differences"
    if found.misfit_ratio is not None:
        squares = set(summary.get("fit", {}).get("noise_laws", ())) <= {GAUSSIAN, WHITE}
        measure = "chi-square per observation" if squares else "deviance over its expected value"
        p = found.predictive_p_value or 0.0
        shown = f"{p:.2g}" if p <= 0.99 else f"{p:.3f}" if p <= 0.999 else "above 0.999"
        shown = "below 0.001" if p < 0.001 else shown
        rows["fit to the data"] = f"{measure} {found.misfit_ratio:.3g}, predictive p-value {shown}"
    return "\n".join(
        [
            f"{method}: {'converged' if summary['converged'] else 'NOT CONVERGED'} after "
            f"{summary['n_evaluations']:,} evaluations in {summary['seconds']:.1f} s"
            + (f" ({'; '.join(asides)})" if asides else ""),
            *(f"  {name:<19}{text}" for name, text in rows.items()),
            *(f"  ! {warning}" for warning in summary["warnings"]),
        ]
    )
