"""Models that a UM-Bridge server solves."""
