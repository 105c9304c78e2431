"""Coarse levels of a FEniCSx model: its compiled forms, on thinned meshes."""
