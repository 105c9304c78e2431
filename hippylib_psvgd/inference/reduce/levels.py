"""The coarse levels of a run, each built when it is first needed."""

from __future__ import annotations

from ...common import Columns
from ...model.hyperparameters import Unknowns
from ...model.protocol import Rung
from ...model.surrogate import Correction, StandIn
from ...parallel import failing_together
from ..estimate.draws import draws_to_weigh
from ..posterior import CoarsePosterior, Companion, Posterior
from .reduction import FullSpace, Functionals, Reduction

MOST_AXES = 400
"""With more observations, only the combinations that the informed subspace moves are corrected."""
_FINE_SOLVES = 700
"""About what the levels ask of the model, beside one adjoint solve for each observation."""


class Levels:
    """Rungs are numbered from the coarsest. Every method is collective."""

    def __init__(self, fine: Posterior, rungs: list[Rung], budget: float) -> None:
        self._fine, self.rungs, self.budget = fine, rungs, budget
        inner = fine.target.parameter_target
        self.model = fine if inner is None else Companion(fine, inner, fine.budget)
        """The posterior of the parameter alone, without unknown factors. Corrections are in it."""
        self.is_given = False
        """Whether the one rung is the user's own coarse model."""
        self._targets: dict[int, StandIn] = {}
        self._posteriors: dict[int, Posterior] = {}
        self._with_factors: dict[int, Posterior] = {}
        self._functionals: dict[int, Functionals | None] = {}
        self._chains: tuple[tuple[int, int, bool], FullSpace] | None = None

    @classmethod
    def given(cls, fine: Posterior, stand_in: StandIn, budget: float) -> Levels:
        levels = cls(fine, [Rung(0.0, lambda: stand_in.coarse)], budget)
        levels.is_given, levels._targets[0] = True, stand_in
        return levels

    def __len__(self) -> int:
        return len(self.rungs)

    def fit_in(self, budget: float) -> bool:
        """With fewer evaluations, the Laplace approximation on the model alone does better."""
        observations = self.model.target.likelihood.observations
        n_axes = min(len(observations.data), MOST_AXES) if observations else 0
        return self.is_given or budget >= n_axes + _FINE_SOLVES + self.solves_at_the_end

    @property
    def solves_at_the_end(self) -> int:
        """A list of noise factors takes one at each weighed draw."""
        target, most = self._fine.target, draws_to_weigh(self._fine.grid.dimension)
        return most if isinstance(target, Unknowns) and target.solves_for_noise else 0

    def target(self, rung: int) -> StandIn:
        if rung not in self._targets:
            with failing_together(self._fine.grid.comm), self._fine.timed("levels"):
                self._targets[rung] = StandIn(self.model.target, self.rungs[rung].build())
        return self._targets[rung]

    def uncorrected(self, rung: int) -> Correction:
        return Correction.none(self.model.grid, self.target(rung).n_residuals)

    def in_model(self, points: Columns) -> Columns:
        """Return the parameters that points of the run stand for."""
        fine, model = self._fine, self.model
        if model is fine:
            return points
        values = fine.apply(fine.target.parameter_points, points + fine.prior_mean)
        return fine.grid.regridded(values, model.grid) - model.prior_mean

    def corrected(self, rung: int, correction: Correction) -> Posterior:
        """Return the posterior of the parameter alone, under this rung and correction."""
        if rung not in self._posteriors:
            self._posteriors[rung] = CoarsePosterior(self._fine, self.target(rung), self.budget)
        self.target(rung).use(correction, self.model.grid)
        return self._posteriors[rung]

    def stand_in(self, rung: int, correction: Correction) -> Posterior:
        """Return the same in the run's own space, with any unknown factors."""
        posterior, fine = self.corrected(rung, correction), self._fine
        if self.model is not fine and rung not in self._with_factors:
            target = fine.target.around(posterior.target)
            self._with_factors[rung] = CoarsePosterior(fine, target, self.budget)
        return self._with_factors.get(rung, posterior)

    def should_reduce(self, rung: int) -> bool:
        """Say whether chains can move in the functionals, and there is memory for those."""
        target = self.target(rung)
        count = target.coarse.space.dimension + min(target.n_residuals, MOST_AXES)
        return count <= 2 * self._fine.most_directions and self._can_reduce(rung)

    def _can_reduce(self, rung: int) -> bool:
        if self.model is not self._fine:  # A factor changes the law of the functionals.
            return False
        if rung not in self._functionals:
            stand_in = self.stand_in(rung, self.target(rung).correction or self.uncorrected(rung))
            with self._fine.timed("levels"):
                self._functionals = {rung: Functionals.of_coarse_field(stand_in)}
        return self._functionals[rung] is not None

    def chains(self, rung: int, correction: Correction, reduced: bool) -> FullSpace:
        """Return the space that chains on this stand-in move in."""
        stand_in, key = self.stand_in(rung, correction), (rung, id(correction), reduced)
        if self._chains is None or self._chains[0] != key:
            self._chains = key, FullSpace(stand_in, correction)
            if reduced and self._can_reduce(rung) and (of_field := self._functionals[rung]):
                with self._fine.timed("levels"):
                    self._chains = (
                        key,
                        (space := Reduction(self._fine, stand_in, correction, of_field)),
                    )
                self._functionals[rung] = space.of_field  # The same, with no memory of its own.
        return self._chains[1]
