"""The informed subspace, its eigenproblems, and the Gaussian in it."""
