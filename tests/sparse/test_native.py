"""Compiled libraries in a cache that processes share, and that may be damaged."""

import pytest
from support import finish, launch

from hippylib_psvgd.sparse import native

SOURCE = 'extern "C" int answer() { return 42; }'

LOAD = f"from hippylib_psvgd.sparse import native; print(native.load({SOURCE!r}, {{}}).answer())"


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Give an empty cache and a slow compiler, and count its calls."""
    compiler, log = tmp_path / "compiler", tmp_path / "log"
    compiler.write_text(f'#!/bin/sh\necho >>"{log}"\nsleep "${{DELAY:-0}}"\nexec c++ "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return lambda: len(log.read_text())


def test_of_processes_that_start_together_one_compiles(compilations):
    processes = [launch("-c", LOAD, env={"DELAY": "2"}) for _ in range(2)]
    assert [finish(each).split() for each in processes] == [["42"], ["42"]]
    assert compilations() == 1


@pytest.mark.parametrize("kept", [0, 3000])
def test_a_cached_library_that_is_cut_short_is_rebuilt_once(tmp_path, compilations, kept):
    native.load(SOURCE, {})
    (library,) = tmp_path.glob("cache/*/*.so")
    start = library.read_bytes()[:kept]
    library.unlink()  # This process has the whole one mapped.
    library.write_bytes(start)
    assert [native.load(SOURCE, {}).answer() for _ in range(2)] == [42, 42]
    assert compilations() == 2


def test_a_whole_library_that_will_not_load_is_rebuilt(tmp_path, compilations):
    native.load(SOURCE, {})
    (library,) = tmp_path.glob("cache/*/*.so")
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
