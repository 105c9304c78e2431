"""The coarse levels of a run, each built when it is first needed."""

from __future__ import annotations

from ...parallel import failing_together
from ...targets.posterior import CoarsePosterior, Posterior
from ...targets.protocol import Rung
from ...targets.stand_in import Correction, StandIn
from .reduction import FullSpace, Functionals, Reduction

MOST_AXES = 400
"""With more observations, only the combinations that the informed subspace moves are corrected."""
_FINE_SOLVES = 700
"""About what the levels ask of the model, beside one adjoint solve for each observation."""


class Levels:
    """Rungs are numbered from the coarsest. Every method is collective."""

    def __init__(self, fine: Posterior, rungs: list[Rung], budget: float) -> None:
        self._fine, self.rungs, self.budget = fine, rungs, budget
        self.is_given = False
        """Whether the one rung is the user's own coarse model."""
        self._targets: dict[int, StandIn] = {}
        self._posteriors: dict[int, Posterior] = {}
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
        observations = self._fine.target.likelihood.observations
        n_axes = min(len(observations.data), MOST_AXES) if observations else 0
        return self.is_given or budget >= n_axes + _FINE_SOLVES

    def target(self, rung: int) -> StandIn:
        if rung not in self._targets:
            with failing_together(self._fine.grid.comm), self._fine.timed("levels"):
                self._targets[rung] = StandIn(self._fine.target, self.rungs[rung].build())
        return self._targets[rung]

    def uncorrected(self, rung: int) -> Correction:
        return Correction.none(self._fine.grid, self.target(rung).n_residuals)

    def stand_in(self, rung: int, correction: Correction) -> Posterior:
        """Return the posterior of the model's own parameter, under this rung and correction."""
        if rung not in self._posteriors:
            self._posteriors[rung] = CoarsePosterior(self._fine, self.target(rung), self.budget)
        self.target(rung).use(correction, self._fine.grid)
        return self._posteriors[rung]

    def can_reduce(self, rung: int) -> bool:
        if rung not in self._functionals:
            stand_in = self.stand_in(rung, self.target(rung).correction or self.uncorrected(rung))
            with self._fine.timed("levels"):
                self._functionals = {rung: Functionals.of_coarse_field(stand_in)}
        return self._functionals[rung] is not None

    def chains(self, rung: int, correction: Correction, reduced: bool) -> FullSpace:
        """Return the space that chains on this stand-in move in."""
        stand_in, key = self.stand_in(rung, correction), (rung, id(correction), reduced)
        if self._chains is None or self._chains[0] != key:
            self._chains = key, FullSpace(stand_in)
            if reduced and self.can_reduce(rung) and (of_field := self._functionals[rung]):
                with self._fine.timed("levels"):
                    self._chains = key, (space := Reduction(self._fine, stand_in, of_field))
                self._functionals[rung] = space.of_field  # The same, with no memory of its own.
        return self._chains[1]
