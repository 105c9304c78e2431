"""The linear maps L that turn draws of a target's prior into draws of a scaled, stretched one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...common import Array, InputError
from ..mapped import MappedModel
from ..protocol import Target


class Stretch:
    """The maps for every factor on the correlation length. This one leaves the length alone."""

    def apply(self, log_length: float, rows: Array) -> Array:
        return rows

    def transposed(self, log_length: float, rows: Array) -> Array:
        return rows

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return rows

    def derivative(self, log_length: float, rows: Array) -> Array:
        """Apply the derivative of L in `log_length`."""
        return np.zeros(rows.shape)


class EllipticStretch(Stretch):
    """For a Laplacian or bi-Laplacian prior; turns the target's order into dolfin's and back."""

    def __init__(self, model: Any, target: Target) -> None:
        while isinstance(model, MappedModel):
            model = model.model
        if not hasattr(getattr(model, "prior", None), "Vh"):
            raise InputError(
                "an unknown correlation length needs a hIPPYlib model with a LaplacianPrior or a "
                "BiLaplacianPrior."
            )
        from ...fem.lengths import length_family

        self._family = length_family(model.prior)
        self._to_dolfin = np.argsort(target.places().dofs)
        self._from_dolfin = np.argsort(self._to_dolfin)

    def apply(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.apply, log_length, rows)

    def transposed(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.transposed, log_length, rows)

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.inverse_transposed, log_length, rows)

    def derivative(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.derivative, log_length, rows)

    def _reordered(self, apply: Callable[..., Array], log_length: float, rows: Array) -> Array:
        if len(rows) == 0:
            return rows
        return apply(log_length, rows.take(self._to_dolfin, 1)).take(self._from_dolfin, 1)
