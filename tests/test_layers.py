"""What may import FEniCS, and that the check of it can fail."""

import shutil

from support import ROOT, run, without

STRAY_IMPORTS = {
    "common.py": ("import dolfin", "hippylib_psvgd.common -> dolfin"),
    "sparse/native.py": ("import ffc.backends", "hippylib_psvgd.sparse.native -> ffc"),
    "readers/text.py": ("import ufl_legacy", "hippylib_psvgd.readers.text -> ufl_legacy"),
    "model/space.py": ("from hippylib import STATE", "hippylib_psvgd.model.space -> hippylib "),
    "run/starts.py": (
        "from ..backends.dolfin import fenics",
        "hippylib_psvgd.run.starts -> hippylib_psvgd.backends.dolfin.fenics",
    ),
    "backends/pde/space.py": ("import dolfinx", "hippylib_psvgd.backends.pde.space -> dolfinx"),
    "backends/dolfinx/own.py": (
        "import dolfin",
        "hippylib_psvgd.backends.dolfinx.own -> dolfin ",
    ),
    "backends/dolfinx/space.py": (
        "from ..dolfin import vectors",
        "hippylib_psvgd.backends.dolfinx.space -> hippylib_psvgd.backends.dolfin.vectors",
    ),
    "plots/runs.py": ("from .. import fem", "hippylib_psvgd.plots.runs -> hippylib_psvgd.fem"),
    "results/fit.py": ("import importlib", "hippylib_psvgd.results.fit -> importlib"),
    "model/places.py": (
        "from .. import backends",
        "hippylib_psvgd.model.places -> hippylib_psvgd.backends",
    ),
}


def test_the_import_contracts_name_each_stray_import(tmp_path):
    package = shutil.copytree(ROOT / "hippylib_psvgd", tmp_path / "hippylib_psvgd")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for name, (line, _) in STRAY_IMPORTS.items():
        with (package / name).open("a") as file:
            file.write(f"{line}\n")
    script = "from importlinter.cli import lint_imports_command as lint; lint()"
    report = " ".join(run("-c", script, "--no-cache", cwd=tmp_path, status=1).split())
    assert [found for _, found in STRAY_IMPORTS.values() if found not in report] == []


def test_all_other_modules_load_without_fenics():
    paths = [path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("hippylib_psvgd/**/*.py")]
    names = [
        ".".join(path.parts).removesuffix(".__init__")
        for path in paths
        if not {"dolfin", "dolfinx", "problems", "cli", "__main__"} & set(path.parts)
    ]
    assert "hippylib_psvgd.inference.subspace.slepc" in names
    run("-c", without() + "for name in sys.argv[1:]: __import__(name)", *sorted(names))
