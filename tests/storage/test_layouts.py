"""`storage/layouts.py` lists all that a file can hold, and nothing else."""

import dataclasses

import pytest

from hippylib_psvgd.results.record import Record
from hippylib_psvgd.storage.checkpoint import Run
from hippylib_psvgd.storage.layouts import LAYOUT, members
from hippylib_psvgd.storage.trees import classes_in

CLASSES = classes_in(Run) | classes_in(Record)
HOW = (
    "It is one line of LAYOUT in hippylib_psvgd/storage/layouts.py. If tests/released/ has files "
    "of the present format, the change also needs a new FORMAT_VERSION and a migration."
)


def words_of(kind):
    """Return the attributes, with a star before those that are annotated as columns."""
    if not dataclasses.is_dataclass(kind):
        return ["value"]
    return ["*" * ("Columns" in str(f.type)) + f.name for f in dataclasses.fields(kind)]


@pytest.mark.parametrize("name", sorted(CLASSES))
def test_the_layout_lists_every_attribute(name):
    words = words_of(CLASSES[name])
    advice = f'{name} and its layout differ. Write "{name}": "{" ".join(words)}". {HOW}'
    assert name in LAYOUT, advice
    listed = {member.attribute: member.is_columns for member in members(name)}
    assert listed.keys() == {word.lstrip("*") for word in words}, advice
    assert all(listed[word[1:]] for word in words if word.startswith("*")), advice


def test_the_layout_lists_no_other_class():
    others = sorted(LAYOUT.keys() - CLASSES.keys())
    assert not others, f"No annotation leads from Run or Record to {others}: delete each. {HOW}"
