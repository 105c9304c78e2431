"""dolfinx's meshes, spaces and kernels, for the cell loops."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from ....common import Array
from ...pde.accelerated import assembly as shared
from ...pde.accelerated.assembly import Region
from ..dofs import cell_dofs, cell_nodes, n_owned

_KINDS = ("cell", "exterior_facet")
_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
"""Prisms and pyramids have two kinds of facet, with a kernel for each."""


class Assembly(shared.Assembly):
    integral = Path(__file__).with_name("integral.cpp")
    _cell_dofs = staticmethod(cell_dofs)

    def __init__(self, mesh: Any) -> None:
        super().__init__(mesh)
        self.comm, self.n_cells = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local

    def can_loop(self, form: Any) -> bool:
        """Say whether the form is over cells and boundary facets of a serial mesh."""
        if self.comm.size > 1 or self._mesh.topology.cell_name() not in _CELLS:
            return False
        spaces = [*form.spaces, *filter(None, map(self._space_of, form.coefficients))]
        kernels = form.kernels.ufcx_form.form_integrals
        return (
            self._library() is not None
            and all(each.integral_type() in _KINDS for each in form.form.integrals())
            and all(each.mesh is self._mesh for each in spaces)
            and not any(each.element.needs_dof_transformations for each in spaces)
            and not any(
                kernels[i].needs_facet_permutations for k in _KINDS for i in form.integrals(k)
            )
        )

    def regions(self, form: Any) -> Iterator[Region]:
        for kind in _KINDS:
            marked = dict(form.subdomains(kind))
            for index, number in form.integrals(kind).items():
                entities = self._all(kind) if number < 0 else marked.get(number, [])
                if len(entities):
                    rows = np.reshape(entities, (-1, 1 if kind == "cell" else 2)).astype(np.intc)
                    key = kind, hashlib.sha256(rows.tobytes()).digest()
                    yield Region(key, index, rows[:, 0], None if kind == "cell" else rows[:, 1])

    def _all(self, kind: str) -> Array:
        return np.arange(self.n_cells) if kind == "cell" else self._boundary

    @cached_property
    def _boundary(self) -> Array:
        """Each boundary facet's cell, and its number in that cell."""
        topology = self._mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = exterior_facet_indices(topology)
        return fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)

    def _code_of(self, form: Any, region: Region) -> tuple[int, int, Any]:
        compiled = form.kernels.ufcx_form
        kernel = compiled.form_integrals[region.integral].tabulate_tensor_float64
        return (
            int(form.kernels.module.ffi.cast("uintptr_t", kernel)),
            compiled.num_coefficients,
            form,
        )

    def _wide_kernel(self, form: Any, region: Region) -> str | None:
        if (body := _kernel_source(form.kernels.module, region.integral)) is None:
            return None
        size = math.prod(each.element.space_dimension for each in form.spaces)
        return (
            f"for (int i = 0; i < {size}; ++i) A[i] = 0.0;\n"
            f"const Real *all = w[0], *c = w[{form.kernels.ufcx_form.num_coefficients}];\n"
            f"{{\nconst Real* w = all;\n{body}\n}}"
        )

    def _coordinates(self, numbers: Array) -> Array:
        return self._mesh.geometry.x[cell_nodes(self._mesh)[numbers]]

    def _key_of(self, space: Any) -> int:
        return id(space)

    def _size_of(self, space: Any) -> int:
        return n_owned(space)

    def _space_of(self, coefficient: Any) -> Any:
        return coefficient.function_space if isinstance(coefficient, fem.Function) else None

    def values_of(self, coefficient: Any) -> Array:
        return coefficient.x.array if isinstance(coefficient, fem.Function) else coefficient.value


def _kernel_source(module: Any, index: int) -> str | None:
    """Return a kernel's body, from the C file that FFCx keeps beside the module.

    FFCx orders its declarations anew in each process, so asking it again would defeat our cache.
    """
    try:
        code = Path(module.__file__).with_name(f"{module.__name__}.c").read_text("utf-8")
    except OSError:
        return None
    if (listed := re.search(r"form_integrals_form_\w+\[\d+\] = \{(.*?)\}", code)) is None:
        return None
    name = re.findall(r"&(\w+)", listed[1])[index]
    pattern = rf"void tabulate_tensor_{name}\(.*?\)\s*\{{(.*?)\}}\s*(?:bool enabled|ufcx_integral )"
    found = re.search(pattern, code, re.DOTALL)
    return found[1] if found else None
