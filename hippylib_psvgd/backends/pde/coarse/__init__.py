"""Coarse levels, of whatever forms a back end has moved to a thinned mesh."""
