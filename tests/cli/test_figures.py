"""The command's figures can be read and compared."""

import dolfin as dl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.plots.report import field_figures


def test_the_spectrums_title_lies_within_its_figure():
    prior = psvgd.GaussianPrior(np.zeros(3), np.eye(3))
    model = psvgd.ArrayModel(lambda m: (-m @ m / 2, -m), prior)
    figure, (axes,) = plots.panels()
    plots.spectrum(psvgd.sample(model, tolerance=0.2, progress=False), axes)
    FigureCanvasAgg(figure).draw()
    assert all(figure.bbox.contains(*corner) for corner in axes.title.get_window_extent().corners())


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_truth_and_the_mean_share_one_scale(dimension):
    mesh = (dl.UnitIntervalMesh, dl.UnitSquareMesh, dl.UnitCubeMesh)[dimension - 1]
    mesh = mesh(*[2] * dimension)
    x = mesh.coordinates()[:, 0]
    values = {"mean": 3 * x, "truth": x - 1, "standard_deviation": x / 2}
    scales = {
        name: figure.axes[0].collections[0].get_clim()
        if dimension > 1
        else figure.axes[0].get_ylim()
        for name, figure in field_figures(mesh.coordinates(), mesh.cells(), values, None).items()
    }
    assert scales["mean"] == scales["truth"] == pytest.approx((-1, 3), abs=0.21)
    assert scales["standard_deviation"] == pytest.approx((0, 0.5), abs=0.03)
