"""Compiled libraries in a cache that processes share, and that may be damaged."""

import pytest
from support import finish, launch

from hippylib_psvgd.sparse import native

SOURCE = 'extern "C" int answer() { return 42; }'

LOAD = f"from hippylib_psvgd.sparse import native; print(native.load({SOURCE!r}, {{}}).answer())"


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Give an empty cache and a slow compiler, and count its builds of SOURCE for this node."""
    compiler, log = tmp_path / "compiler", tmp_path / "log"
    compiler.write_text(f"""#!/bin/sh
for word; do case $word in *.cpp) grep -q answer "$word" && echo "$@" >>"{log}";; esac; done
sleep "${{DELAY:-0}}"
exec c++ "$@"
""")
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return lambda: log.read_text().count(f"{native._instructions()} -shared")


def own_library(folder):
    return native._Build(SOURCE, (), native._instructions()).path(folder / "cache/hippylib_psvgd")


def on_a_node(folder, features, **env):
    """Return the lanes of a library on a node whose processor has these features."""
    (folder / "cpuinfo").write_text(f"flags : {' '.join(features)}\n")
    text = '#include "lanes.h"\nextern "C" int answer() { return LANES; }'
    (folder / "source.cpp").write_text(text)
    script = """
from pathlib import Path
from hippylib_psvgd.sparse import native
native._CPU_INFO = Path("cpuinfo")
print(native.load(native.source(Path("source.cpp")), {}).answer())
"""
    return int(finish(launch("-c", script, cwd=folder, env=env)))


OLD, NEW = {"avx2", "fma"}, {"avx2", "fma", "avx512f", "avx512dq", "avx512vl"}


@pytest.mark.parametrize(
    ("login", "compute", "lanes"), [(OLD, OLD, 4), (NEW, NEW, 8), (NEW, OLD, 4), (OLD, NEW, 4)]
)
def test_a_login_nodes_cache_serves_another_processor_with_no_compiler(
    tmp_path, compilations, login, compute, lanes
):
    if not native._processor_features() >= login | compute:
        pytest.skip("this processor cannot play both nodes")
    assert on_a_node(tmp_path, login | {"sha_ni"}) == (8 if login == NEW else 4)
    assert on_a_node(tmp_path, compute | {"hypervisor"}, CXX="absent") == lanes


def test_of_processes_that_start_together_one_compiles(compilations):
    processes = [launch("-c", LOAD, env={"DELAY": "0.5"}) for _ in range(2)]
    assert [finish(each).split() for each in processes] == [["42"], ["42"]]
    assert compilations() == 1


@pytest.mark.parametrize("kept", [0, 3000])
def test_a_cached_library_that_is_cut_short_is_rebuilt_once(tmp_path, compilations, kept):
    native.load(SOURCE, {})
    library = own_library(tmp_path)
    start = library.read_bytes()[:kept]
    library.unlink()  # This process has the whole one mapped.
    library.write_bytes(start)
    assert [native.load(SOURCE, {}).answer() for _ in range(2)] == [42, 42]
    assert compilations() == 2


def test_a_whole_library_that_will_not_load_is_rebuilt(tmp_path, compilations):
    native.load(SOURCE, {})
    library = own_library(tmp_path)
    library.unlink()
    library.write_text("as if for another system")
    library.with_suffix(".sha256").write_bytes(native._digest(library))
    assert native.load(SOURCE, {}).answer() == 42


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, compilations):
    (tmp_path / "cache").write_text("a file, where a folder should be")
    assert native.load(SOURCE, {}).answer() == 42


def test_a_source_is_generated_once_for_a_recipe_and_again_if_its_file_is_cut(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert native.generated("one", lambda: "// α\n") == "// α\n"
    assert native.generated("one", lambda: "later") == "// α\n"
    (path,) = tmp_path.glob("hippylib_psvgd/*")
    assert native.generated("two", lambda: "other") == "other"
    path.write_bytes(path.read_bytes()[:-2])
    assert native.generated("one", lambda: "anew") == "anew"
