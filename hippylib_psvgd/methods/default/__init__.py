"""The phases of "auto" and "dili": Metropolis-corrected chains around an approximation."""
