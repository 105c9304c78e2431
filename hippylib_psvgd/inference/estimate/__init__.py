"""Stage 5: moments, control variates, standard errors and convergence statistics."""
