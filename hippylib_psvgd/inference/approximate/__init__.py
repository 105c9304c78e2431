"""Stage 1: the MAP point and the Laplace approximation, and the search for what that misses."""
