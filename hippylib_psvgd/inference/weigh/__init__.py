"""Stage 4: lift draws of a surrogate, and give them importance weights by the finer levels."""
