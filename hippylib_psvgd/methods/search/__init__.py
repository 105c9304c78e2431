"""Optimisers, and the searches for the modes and the tails that chains would miss."""
