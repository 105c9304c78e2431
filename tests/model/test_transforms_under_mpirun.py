"""Bounded fields, the Student-t misfit and unknown factors on a mesh that processes share."""

from support import SCRIPTS, run


def test_a_shared_mesh_gives_what_a_whole_one_does():
    run(SCRIPTS / "shared_transforms.py", ranks=2)


def test_unknown_factors_go_on_under_another_partition(tmp_path):
    run(SCRIPTS / "repartitioned_factors.py", tmp_path, ranks=2)
