"""Projected Stein variational gradient descent for hIPPYlib: `sample(model)` is the way in."""

from .backends.arrays.forward import forward_model
from .backends.arrays.model import ArrayModel
from .backends.arrays.priors import GaussianPrior, IndependentPrior, UniformPrior
from .backends.umbridge.model import umbridge_model
from .common import ConvergenceWarning, InputError, ModelWarning
from .inference.kernels import gaussian_kernel
from .model.joint import joint
from .model.variants import bounded, facies, grouped, robust
from .parallel import mesh_communicator
from .results.decisions.chance import Chance
from .results.decisions.left_out import LeftOut
from .results.decisions.plan import Plan
from .results.expectation import Expectation
from .results.result import Result
from .run.loading import load
from .run.sample import sample

__version__ = "0.1.0"

__all__ = [
    "ArrayModel",
    "Chance",
    "ConvergenceWarning",
    "Expectation",
    "GaussianPrior",
    "IndependentPrior",
    "InputError",
    "LeftOut",
    "ModelWarning",
    "Plan",
    "Result",
    "UniformPrior",
    "bounded",
    "facies",
    "forward_model",
    "gaussian_kernel",
    "grouped",
    "joint",
    "load",
    "mesh_communicator",
    "robust",
    "sample",
    "umbridge_model",
]
