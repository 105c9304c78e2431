"""Accelerated solves, of whatever forms a back end has compiled."""
