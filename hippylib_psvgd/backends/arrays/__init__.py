"""Models that are a function of NumPy arrays, and their priors."""
