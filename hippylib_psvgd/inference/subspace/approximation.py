"""The fitted approximation of the posterior: a mixture in a subspace, and the prior outside it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from ...common import Array, Columns
from ...parallel import Grid
from ..posterior import Ensemble, Posterior
from .gaussian import Gaussian
from .informed import Subspace
from .mixture import Component, Mixture, by_label

_OVERLAP = 0.002
"""Components are of one mode if this share of one's draws could as well be the other's."""


@dataclass(frozen=True)
class Approximation:
    subspace: Subspace
    components: list[Component]
    modes: list[Component]
    """The Gaussian at each MAP point, as it was found. The components begin as these."""

    @classmethod
    def of(cls, gaussian: Gaussian, log_mass: float) -> Approximation:
        axes, scales = np.eye(len(gaussian.centre)), np.sqrt(gaussian.variances)
        component = Component(gaussian.centre, axes, scales, None, log_mass, 0)
        return cls(gaussian.subspace, [component], [component])

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.components)

    @property
    def main(self) -> Component:
        return max(self.components, key=lambda component: component.log_mass)

    @property
    def has_tails(self) -> bool:
        return any(component.is_tail for component in self.components)

    def gaussian(self, component: Component) -> tuple[Gaussian, Array]:
        """Return a component less its shear, and the change to that Gaussian's coefficients."""
        k = component.axes.shape[1]
        change = np.hstack([component.axes, np.linalg.qr(component.axes, "complete")[0][:, k:]])
        variances = np.pad(component.scales**2, (0, len(change) - k), constant_values=1.0)
        subspace = self.subspace.combined(change.T)
        return Gaussian.of(subspace, component.centre @ change, variances), change

    def metric(self, component: Component) -> Approximation:
        """Return a component alone, and without its shear."""
        plain = [replace(component, shear=None)]
        return Approximation(self.subspace, plain, plain)

    def times_covariance(self, grid: Grid, duals: Columns, preconditioned: Columns) -> Columns:
        """Multiply by a `metric`'s covariance, given the products with the prior's."""
        along = self.subspace.project_gradients(grid, duals)
        return preconditioned + self.subspace.lift(self.main.scaled(along, 2) - along)

    def log_density(self, coefficients: Array) -> Array:
        """Return the log of the mass times the density, against the prior's density."""
        logs = self.mixture.density(coefficients)[0]
        return logs + 0.5 * np.sum(coefficients**2, axis=1)

    def log_weights(self, grid: Grid, ensemble: Ensemble) -> Array:
        """Return log(prior x likelihood / approximation), which is 0 if that is exact."""
        coefficients = self.subspace.project(grid, ensemble.points)
        return ensemble.log_likelihood - self.log_density(coefficients)

    def log_mass(self) -> float:
        return float(logsumexp([component.log_mass for component in self.components]))

    def draws(self, grid: Grid, noise: Columns, labels: Array) -> Columns:
        """Turn prior draws into draws of the components that `labels` name."""
        white = self.subspace.project(grid, noise)
        coefficients = np.empty(white.shape)
        for component, rows in by_label(self.components, labels):
            coefficients[rows] = component.coefficients(white[rows])
        return noise + self.subspace.lift(coefficients - white)

    def in_basis(self, subspace: Subspace, change: Array) -> Approximation:
        parts = ([each.in_basis(change) for each in part] for part in (self.components, self.modes))
        return Approximation(subspace, *parts)

    def extended(self, posterior: Posterior, duals: Columns, least: float) -> Approximation:
        """Return the same distribution, in a subspace that also holds C `duals`."""
        subspace = self.subspace.extended(posterior, duals, least)
        if subspace is self.subspace:
            return self
        return self.in_basis(subspace, np.eye(self.subspace.rank, subspace.rank))

    def with_mode(self, posterior: Posterior, other: Approximation) -> Approximation:
        larger = self.extended(posterior, other.subspace.dual, least=1e-6)
        change = posterior.grid.inner(other.subspace.basis, larger.subspace.dual)
        mode = replace(other.modes[0].in_basis(change), mode=len(self.modes))
        return Approximation(larger.subspace, [*larger.components, mode], [*larger.modes, mode])

    def mode_masses(self) -> Array:
        """Return the log of each mode's mass."""
        masses = np.full(len(self.modes), -np.inf)
        for component in self.components:
            masses[component.mode] = np.logaddexp(masses[component.mode], component.log_mass)
        return masses

    def with_only(self, modes: list[int]) -> Approximation:
        parts = (
            [replace(each, mode=modes.index(each.mode)) for each in part if each.mode in modes]
            for part in (self.components, [self.modes[i] for i in modes])
        )
        return Approximation(self.subspace, *parts)

    def count_modes(self, random: np.random.Generator) -> int:
        """Return the number of separate modes. Optimisers end all along a ring, but it is one."""
        if len(self.modes) == 1:
            return 1
        white = random.standard_normal((256, self.subspace.rank))
        links = np.zeros((len(self.modes),) * 2)
        for component in self.components:
            shares = self.mixture.density(component.coefficients(white))[1].mean(axis=1)
            np.add.at(links[component.mode], [each.mode for each in self.components], shares)
        return int(connected_components(links > _OVERLAP, directed=False)[0])
