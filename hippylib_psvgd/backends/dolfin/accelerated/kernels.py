"""The source of FFC's cell kernels, rearranged for vector registers."""

from __future__ import annotations

import re
from typing import Any

import dolfin as dl
import ffc

from ....sparse.native import generated

_POINTS = re.compile(r"for \(int iq = 0; iq < (\d+); \+\+iq\)\n    \{.*?\n    \}", re.DOTALL)
_SCALED = re.compile(r"(TF\d+)\[i\] = (fw\d+) \* (FE\w+\[0\])\[iq\]\[i\];")
_BLOCK = re.compile(
    r"for \(int i = .*\)\s+for \(int j = .*\)\s+"
    r"(BF\d+)\[i\]\[j\] \+= (TF\d+)\[i\] \* (FE\w+\[0\])\[iq\]\[j\];"
)


def kernel_source(form: Any) -> str:
    """Return the body of the cell kernel that dolfin compiles for the form, if there is one."""
    parameters = ffc.default_jit_parameters() | dict(dl.parameters["form_compiler"])
    recipe = f"{ffc.__file__} {ffc.__version__} {sorted(parameters.items())} {form.signature()}"
    return _POINTS.sub(_by_blocks, generated(recipe, lambda: _generate(form, parameters)))


def _generate(form: Any, parameters: dict[str, Any]) -> str:
    ffc.log.push_level(ffc.log.ERROR)
    try:
        code = "".join(ffc.compile_form(form, parameters=parameters))
    finally:
        ffc.log.pop_level()
    kernels = re.findall(r"void tabulate_tensor\((.*?)\n  \{\n(.*?)\n  \}\n", code, re.DOTALL)
    bodies = [body for arguments, body in kernels if "size_t facet" not in arguments]
    return bodies[0] if len(bodies) == 1 else ""


def _by_blocks(loop: re.Match[str]) -> str:
    """Move a matrix's blocks out of the loop over quadrature points, into calls of `add_block`.

    FFC updates every block at each point, which makes more sums than the registers hold.
    """
    scaled = {name: rest for name, *rest in _SCALED.findall(loop[0])}
    before, after = [], []

    def deferred(update: re.Match[str]) -> str:
        block, name, columns = update.groups()
        if name not in scaled:
            return update[0]
        (weight, rows), weights = scaled[name], f"weights_{loop.start()}_{update.start()}"
        before.append(f"double {weights}[{loop[1]}];")
        is_symmetric = str(rows == columns).lower()
        after.append(f"add_block<{is_symmetric}>({block}, {weights}, {rows}, {columns});")
        return f"{weights}[iq] = {weight};"

    body = _BLOCK.sub(deferred, loop[0])
    return "\n".join([*before, body, *after])
