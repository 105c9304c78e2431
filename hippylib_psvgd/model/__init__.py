"""A Bayesian inverse problem: a prior, a transform, a forward map and a noise model."""
