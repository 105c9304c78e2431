"""Figures of any result."""

from .fields import band, blocks, field, field_figure
from .figures import Figure, panels, save, title
from .report import save_figures
from .runs import convergence, spectrum

__all__ = [
    "Figure",
    "band",
    "blocks",
    "convergence",
    "field",
    "field_figure",
    "panels",
    "save",
    "save_figures",
    "spectrum",
    "title",
]
