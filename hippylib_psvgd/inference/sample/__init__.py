"""Stage 3: Metropolis-corrected chains around an approximation, for "auto" and "dili"."""
