"""Accelerated solves: frozen forms, compiled cell loops, and factors that are kept."""
