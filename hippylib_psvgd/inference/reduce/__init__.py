"""Stage 2: a cheaper problem, with a corrected coarse forward map and short vectors."""
