"""Sample on a model's own levels: the arguments are the processes a mesh, and two paths."""

import sys

import level_models
import support

import hippylib_psvgd as psvgd

level_models.coarsen_small_meshes()
model = level_models.layered(16, psvgd.mesh_communicator(int(sys.argv[1])))
options = {"tolerance": 0.1, "n_particles": 32, "checkpoint": sys.argv[3]}
support.sample(model, **options).save(sys.argv[2])
