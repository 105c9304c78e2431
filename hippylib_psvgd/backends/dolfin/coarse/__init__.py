"""Coarse levels of a model with accelerated solves: its compiled forms, on thinned meshes."""
