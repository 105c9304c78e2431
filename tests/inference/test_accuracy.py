"""The PDE problems against exact posteriors. benchmarks/accuracy.py has the full table."""

import numpy as np
import pytest
from references import Reference
from support import errors, needs_shared, sample

from hippylib_psvgd import gaussian_kernel
from hippylib_psvgd.problems import linear


@pytest.mark.parametrize(("cells", "dimension"), [(16, 1), (1024, 1), (16, 2)])
def test_the_default_matches_the_linear_problems_closed_form(cells, dimension):
    model = linear.build(cells, dimension=dimension)
    result = sample(model)
    assert result.converged
    assert result.n_evaluations <= 1000
    assert max(errors(result, *linear.exact_posterior(model))) < 0.01


def test_psvgds_errors_do_not_grow_with_the_dimension_and_svgds_do():
    found = {}
    for cells in (16, 1024):
        model = linear.build(cells)
        for method in ("psvgd", "svgd"):
            result = sample(model, method=method, kernel=gaussian_kernel)
            found[method, cells] = np.array(errors(result, *linear.exact_posterior(model)))
    # One seed's errors scatter by about this much; applications/linear.py runs ten.
    assert np.all(found["psvgd", 1024] < found["psvgd", 16] + 0.05)
    assert found["svgd", 1024][1] > 2 * found["svgd", 16][1] > 2 * found["psvgd", 16][1]


@pytest.mark.parametrize(
    ("name", "evaluations"), [("own_elliptic_8", 8000), ("own_subsurface_6", 60_000)]
)
def test_the_default_matches_the_projects_own_references(name, evaluations):
    reference = Reference(name)
    result = sample(reference.model)
    assert result.converged
    assert result.n_evaluations < evaluations
    assert max(reference.errors(result.mean, result.variance).values()) < 0.035


@needs_shared
@pytest.mark.parametrize(
    ("name", "method", "evaluations", "limits"),
    [
        ("elliptic_16", "auto", 8000, [0.025, 0.025, 0.06]),
        ("elliptic_16", "transport", 8000, [0.03, 0.03, 0.06]),
        ("elliptic_16_sharp", "auto", 20_000, [0.03, 0.03, 0.06]),
        ("elliptic_16", "psvgd", 12_000, [0.03, 0.03, 0.06]),
    ],
)
def test_the_elliptic_posterior_matches_the_reference(name, method, evaluations, limits):
    reference = Reference(name)
    result = sample(reference.model, method=method)
    assert result.n_evaluations <= evaluations
    assert result.converged
    assert np.all(np.array(list(reference.score(result).values())) <= limits)
