"""A `save` that is refused keeps the result, and says where."""

import re

import numpy as np
import pytest
from support import LinearGaussian, sample

import hippylib_psvgd as psvgd


@pytest.fixture(scope="module")
def result():
    return sample(LinearGaussian(size=3).model)


@pytest.mark.parametrize(
    ("name", "cause", "kept"),
    [
        ("mine.h5", "exists already", "mine-2.h5"),
        ("mine.xdmf", "own HDF5", "mine-2.h5"),
        ("folder/fields.PVD", "own HDF5", "folder/fields-1.h5"),
        ("folder", "is a folder", "folder-1"),
        ("mine.h5/below.h5", "cannot write", "below-1.h5"),
    ],
)
def test_the_result_is_kept_and_no_file_is_touched(
    result, tmp_path, monkeypatch, name, cause, kept
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    for each in (mine := [tmp_path / "mine.h5", tmp_path / "mine-1.h5"]):
        each.write_text("last week's")
    with pytest.raises(
        psvgd.InputError, match=f"{cause}.* kept as {re.escape(str(tmp_path / kept))}"
    ):
        result.save(name)
    assert np.array_equal(psvgd.load(kept).mean, result.mean)
    assert {*filter(lambda p: p.is_file(), tmp_path.rglob("*"))} == {*mine, tmp_path / kept}
    assert [each.read_text() for each in mine] == ["last week's"] * 2
