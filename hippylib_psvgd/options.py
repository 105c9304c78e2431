"""The settings of the default method that are a matter of judgement, one record for each part.

None is an argument of `sample`. The manual's page of options lists them all, and
`benchmarks/ablation.py` runs a case with and without each one for which a case is known.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TrajectoryOptions:
    length: float = 1.4
    """In radians of the approximation's flow. After π/2 a Gaussian's draw is independent."""
    short_share: float = 0.04
    """This share of the trajectories has steps up to ten times shorter, to free a stuck chain."""
    max_energy_error: float = 50.0
    """A trajectory whose energy spans more than this has diverged."""
    min_jump_chance: float = 0.25
    """The share of the jumps whose goal is drawn evenly, so that rare components are proposed."""


@dataclass(frozen=True)
class TuningOptions:
    rejections: float = 0.1
    """The share of rejections aimed at. Few keep chains from sticking."""
    max_walled_share: float = 0.86
    """If more trajectories meet a wall, they are shortened. Chains move furthest at 1 - exp(-2)."""
    full_jump_rate: float = 0.33
    """Where this share of the jumps is accepted, a sweep has as many of them as steps."""
    memory: float = 0.2
    """The warm-up ends once the slowest coefficient's correlation with its start is below this."""
    straggler_depth: float = 8.0
    """In the warm-up, a chain so many spreads below the median log-likelihood is restarted."""


@dataclass(frozen=True)
class FitOptions:
    draws_a_direction: int = 5
    """A refit changes no more directions of a Gaussian than its draws can pin down."""
    draws_a_driven_direction: int = 600
    """The same for the directions that a shear moves."""
    max_drivers: int = 28
    """The most directions that a shear depends on."""
    shear_gain: float = 0.85
    """A shear is used if it leaves at most this share of the divergence, on held-out draws."""
    split_gain: float = 0.5
    """The same for splitting a component in four."""
    min_split_divergence: float = 4.0
    """Below it a trajectory takes only a few steps, and parts would slow the way to its ends."""
    min_information: float = 0.1
    """Gradient information that earns a direction a place in the subspace."""


@dataclass(frozen=True)
class SteinOptions:
    new_directions: int = 32
    """The most that one iteration adds. Early gradients show many that the posterior lacks."""
    particles_a_direction: int = 3
    """A step changes no more directions of the map than its particles can whiten."""
    max_growth: float = 3.0
    """About the most by which a step widens the particles, where their scores hardly vary."""
    setback: float = 3.0
    """A step is taken back if the median log-weight falls by so many of its standard errors."""
    min_rate: float = 0.05
    """A step that is taken back is halved, and the iterations end at this share of a full one."""
    patience: int = 2
    """They also end after so many in a row whose gain is within its standard error."""
    close_fit: float = 0.25
    """Or once the log-weights' interquartile range is below this: a divergence of 0.02 nats."""
    weighed_sets: int = 5
    """So many more sets of particles end "transport". One set's weights hide its bias in noise."""


@dataclass(frozen=True)
class SearchOptions:
    max_modes: int = 48
    """Each costs a Laplace approximation, and time at every step."""
    negligible: float = 12.0
    """A mode this many nats below the largest mass is left out. Laplace can be a few nats off."""
    unexplained: float = 3.0
    """The nats by which a new mode must lie further above the approximation than the draws do."""
    n_probes: int = 512
    """Prior draws, among which ascents find their starts."""
    flat_factor: int = 4
    """There are so many times more where the likelihood is flat, and a peak gives no sign."""
    trial_steps: int = 12
    """pSVGD's ascents go on beyond so many steps only while they lie above the approximation."""
    lacking: float = 2.0
    """The nats by which a tail must lie above the approximation. Chains make up for less."""
    min_tail_variance: float = 0.01
    """A tail that the approximation lacks gets a component from this share of the variance on."""
    far_tails: float = 0.25
    """Tails that add this share to a variance send the chains back to their warm-up."""


@dataclass(frozen=True)
class StoppingOptions:
    direction_tolerance: float = 0.06
    """The relative error allowed along any one direction, which hardly counts in a norm."""
    max_divergent_share: float = 0.01
    """Each divergence marks a region that the chains enter less often than they should."""
    quantity_variance_error: float = 0.15
    """The relative error allowed in a quantity's variance, and so in a small probability."""


@dataclass(frozen=True)
class LevelOptions:
    max_weight_variance: float = 0.6
    """Of the log-weights. Beyond it they need about as many fine solves as sampling does."""
    max_mode_gap: float = 1.7
    """The nats by which two levels may disagree on the weight of a mode or a tail."""
    min_weighed: int = 128
    """Fewer weights would not show their own spread. Above a middle level, half as many do."""
    max_tail_gap: float = 0.05
    """The share of a direction's variance by which the two models' tails may differ."""


TRAJECTORY, TUNING, FIT = TrajectoryOptions(), TuningOptions(), FitOptions()
SEARCH, STOPPING, LEVELS = SearchOptions(), StoppingOptions(), LevelOptions()
STEIN = SteinOptions()
