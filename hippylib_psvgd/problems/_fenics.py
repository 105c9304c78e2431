"""dolfin and hIPPYlib for the PDE problems; where they are missing, advice on installing them."""

from ..backends.dolfin import fenics

fenics.require()

import dolfin as dl  # noqa: E402
import hippylib as hp  # noqa: E402

__all__ = ["dl", "hp"]
