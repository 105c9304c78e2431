"""Sample on a model's own levels: the arguments are its name, the processes a mesh, and paths."""

import sys

import level_models
import support

import hippylib_psvgd as psvgd

level_models.coarsen_small_meshes()
name, per_mesh, result, checkpoint = sys.argv[1:]
model = getattr(level_models, name)(16, comm=psvgd.mesh_communicator(int(per_mesh)))
support.sample(model, tolerance=0.1, n_particles=32, checkpoint=checkpoint).save(result)
