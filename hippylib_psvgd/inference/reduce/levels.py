"""A posterior with coarse levels, each built when it is first needed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...common import Columns
from ...model.forward import Level
from ...model.hyperparameters.unknowns import hierarchy_of, solves_for_noise
from ...model.surrogate import Coarse, Correction
from ...model.transfer import Restriction
from ...model.transform import Transform
from ...parallel import failing_together
from ..estimate.draws import draws_to_weigh
from ..posterior import Posterior
from .functionals import MOST_FUNCTIONALS, Functionals
from .memo import Memo
from .reduction import FullSpace, Reduction, widened

MOST_AXES = 400
"""With more observations, only the combinations that the informed subspace moves are corrected."""
_FINE_SOLVES = 700
"""About what the levels ask of the model, beside one adjoint solve for each observation."""


class Multilevel(Posterior):
    """`levels` are numbered from the coarsest; or there is one, the user's own coarse model."""

    def __init__(self, fine: Posterior, levels: list[Level] | Coarse) -> None:
        super().__init__(fine.problem, fine.grid.comm, fine)
        self.is_given = isinstance(levels, Coarse)
        self._coarse = {0: levels} if isinstance(levels, Coarse) else {}
        self._levels = [] if isinstance(levels, Coarse) else levels
        self.works = [level.work for level in self._levels] or [0.0]
        """Each level's, as a share of the model's; 0 if that is not known."""
        self.of_the_field: Posterior = self
        """The posterior without entries for hyperparameters. Corrections are in its space."""
        if hierarchy_of(self.problem):
            self.of_the_field = Posterior(self.problem.of_the_field(), self.grid.comm, self)
        self._functionals: dict[int, Functionals | None] = {}
        self._surrogates = Memo(2)  # A ladder has two at most.
        self._slopes, self._with_more, self._chains = Memo(), Memo(), Memo()

    def fit_in(self, budget: float) -> bool:
        """With fewer evaluations, the Laplace approximation on the model alone does better."""
        n_axes = min(len(self.problem.noise), MOST_AXES)
        return self.is_given or budget >= n_axes + _FINE_SOLVES + self.solves_at_the_end

    @property
    def solves_at_the_end(self) -> int:
        """Noise factors may take one at each weighed draw."""
        return draws_to_weigh(self.grid.dimension) * solves_for_noise(self.problem)

    def coarse(self, level: int) -> Coarse:
        if level not in self._coarse:
            with failing_together(self.grid.comm), self.timed("levels"):
                fine, (forward, space) = self.of_the_field.problem, self._levels[level].build()
                parts = {"space": space, "forward": forward, "transform": Transform()}
                self._coarse[level] = Coarse.of(fine, replace(fine, **parts))  # type: ignore[arg-type]
        return self._coarse[level]

    def has_been_compared(self, level: int) -> bool:
        """Say whether an earlier run on a part of the data found it to have the model's shape."""
        known, dimension = self.ledger.inherited, self.coarse(level).problem.space.dimension
        return bool(
            known
            and known.has_one_mode
            and not self.is_given
            and known.coarse_dimension == dimension
        )

    def fields_of(self, points: Columns) -> Columns:
        """Return the Gaussian fields that points stand for, as points of `of_the_field`."""
        if (hierarchy := hierarchy_of(self.problem)) is None:
            return points
        values = self.apply(
            lambda rows: hierarchy.padded(hierarchy(rows).parameters), points + self.prior_mean
        )
        return self.grid.regridded(values, self.of_the_field.grid) - self.of_the_field.prior_mean

    def corrected(self, level: int, correction: Correction) -> Posterior:
        """Return the field's posterior under a level's surrogate."""
        return self._under(level, correction)[0]

    def surrogate(self, level: int, correction: Correction) -> Posterior:
        """Return the same with any hyperparameters."""
        return self._under(level, correction)[1]

    def _under(self, level: int, correction: Correction) -> tuple[Posterior, Posterior]:
        def build() -> tuple[Posterior, Posterior]:
            field, comm, count = self.of_the_field, self.grid.comm, self.ledger.coarse
            spread, columns = field.grid.to_every_group, correction.slopes
            slopes = self._slopes((columns,), partial(spread, columns))
            anchor, tilt = spread(np.array([correction.anchor, correction.tilt]))
            rows = replace(correction, anchor=anchor, tilt=tilt, slopes=slopes)
            problem = self.coarse(level).surrogate(field.problem, rows)
            whole = alone = Posterior(problem, comm, field, count)
            if hierarchy := hierarchy_of(self.problem):
                whole = Posterior(hierarchy.on(problem), comm, self, count)
            return alone, whole

        return self._surrogates((level, correction), build)

    def next_rung(self, level: int, reduced: bool) -> int | None:
        """Return the level that may weigh this one's draws before the model does.

        The finest level, if its chains see only a part of each field, weighs with the whole.
        """
        if level + 1 < len(self.works):
            return level + 1
        return level if reduced and self.base_of(level) != level else None

    def base_of(self, level: int) -> int | None:
        """Return the finest level, up to this one, in whose functionals chains can move.

        A level that sees only a part of its field needs its residuals corrected.
        """
        n_axes = min(len(self.problem.noise), MOST_AXES)
        most = min(
            MOST_FUNCTIONALS, self.grid.dimension / 3, 2 * self.ledger.most_directions - n_axes
        )
        for base in range(level, -1, -1) if self.coarse(level).is_matched else [level]:
            if self.coarse(base).problem.space.dimension <= most and self._of_field(base):
                return base
        return None

    def chains(self, level: int, correction: Correction, reduced: bool) -> FullSpace:
        """Return the space that chains on this surrogate move in."""

        def build() -> FullSpace:
            surrogate = self.surrogate(level, correction)
            if not reduced or (base := self.base_of(level)) is None:
                return FullSpace(surrogate, correction)
            with self.timed("levels"):
                reading = partial(self._reading, base, correction)
                parts = self.of_the_field, self.coarse(base), self.coarse(level), correction
                return Reduction(
                    surrogate, *parts, self._with_more((base, correction.tilt), reading)
                )

        return self._chains((level, correction, reduced), build)

    def _reading(self, base: int, correction: Correction) -> Functionals:
        """Return a level's functionals, with those that a correction reads."""
        nodes, field = self._of_field(base), self.of_the_field.grid
        assert nodes is not None
        read = [correction.slopes, correction.tilt[None]]
        if hierarchy := hierarchy_of(self.problem):
            read.append(field.from_first_group(hierarchy.change.informed.duals))
        read = [widened(field, self.grid, each) for each in read]
        found = nodes.with_more(self, read, self.grid.dimension - field.dimension)
        self._functionals[base] = nodes.in_memory_of(found)
        return found

    def _of_field(self, level: int) -> Functionals | None:
        if level not in self._functionals:
            coarse = self.coarse(level)
            assert isinstance(coarse.restrict, Restriction)
            size = coarse.problem.space.dimension
            self._functionals = {k: None for k, v in self._functionals.items() if v is None}
            with self.timed("levels"):
                self._functionals[level] = Functionals.of_coarse_field(self, coarse.restrict, size)
        return self._functionals[level]
