"""Stage 3, by particles that Stein directions move."""
