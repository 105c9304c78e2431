"""One seed gives one result, whether processes take other particles or share a mesh."""

import json
from functools import cache

import numpy as np
import pytest
from fenicsx_support import HERE, distance, hippylibx, run

hippylibx()


@cache
def figures(job, ranks, per_mesh, *more):
    output = run(HERE / "fenicsx_ranks.py", job, per_mesh, *more, ranks=ranks)
    return json.loads(output.splitlines()[-1])


def assert_same(found, expected, tolerance):
    for name, rows in expected.items():
        for pair in zip(found[name], rows, strict=True):
            assert distance(*map(np.array, pair)) < tolerance, name


def test_a_shared_mesh_gives_the_draws_costs_gradients_and_actions_of_a_whole_one():
    assert_same(figures("solves", 2, 2), figures("solves", None, 1), 1e-7)


@pytest.mark.parametrize("per_mesh", [1, 2])
def test_two_processes_give_the_results_of_one(per_mesh):
    assert_same(figures("runs", 2, per_mesh), figures("runs", None, 1), 1e-3)


def test_a_checkpoint_and_a_result_pass_between_layouts(tmp_path):
    begun = figures("stored", 2, 2, tmp_path, "begin")
    assert (tmp_path / "run.ckpt").exists()
    ended = figures("stored", 2, 1, tmp_path, "end")
    assert ended["result"] == begun["result"]
    assert distance(np.array(ended["resumed"]), np.array(ended["whole"])) < 1e-4


def test_points_that_two_processes_count_are_refused_on_both():
    messages = figures("refusals", 2, 2)
    assert len(messages) == 4
    assert all("more than once" in each and "GhostMode.none" in each for each in messages)
