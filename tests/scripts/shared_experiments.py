"""A joint model on a mesh that the processes share gives what it gives on a whole one."""

import dolfin as dl
import hippylib as hp
import level_models
import numpy as np
from support import finest_level

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

level_models.coarsen_small_meshes()
shared, whole = (
    as_problem(psvgd.joint(*level_models.pumping_tests(8, comm)))
    for comm in (dl.MPI.comm_world, dl.MPI.comm_self)
)
assert "2 with an earlier one's factor" in shared.description, shared.description
points, mine = np.random.default_rng(0).normal(size=(3, 81)) / 3, shared.space.indices
with shared.forward.acceleration.comparing():
    (values, gradients), expected = shared.evaluate(points[:, mine]), whole.evaluate(points)
assert not shared.forward.acceleration.differs
assert np.allclose(values, expected[0])
assert np.allclose(gradients, expected[1][:, mine])
actions = shared.curvature(points[0, mine], points[:, mine])
assert np.allclose(actions, whole.curvature(points[0], points)[:, mine])
assert np.allclose(*(finest_level(each).evaluate(points[:, :25])[0] for each in (shared, whole)))


class OwnCost(hp.DiscreteStateObservation):
    def cost(self, x):
        return super().cost(x)


parts = level_models.pumping_tests(8)
parts[0].misfit = OwnCost(parts[0].misfit.B, parts[0].misfit.d, parts[0].misfit.noise_variance)
level = finest_level(as_problem(psvgd.joint(*parts)))
values, gradients = level.evaluate(points[:, level.space.indices])
expected = finest_level(whole).evaluate(points[:, :25])
assert np.allclose(values, expected[0])
assert np.allclose(gradients, expected[1][:, level.space.indices])
