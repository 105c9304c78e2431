#!/usr/bin/env bash
# ./run.sh PROBLEM [options]   install what is missing, then run `psvgd PROBLEM` on all cores
# ./run.sh test [options]      install what is missing, then run the tests
# ./run.sh check               the same, after the linters (types are for Debian 12), the manual and FEniCSx
# ./run.sh install             only install
# For Debian and Ubuntu; elsewhere, use environment.yml. PSVGD_RANKS is the number of MPI processes.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$root/.venv

install_system_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "run.sh installs with apt. On this system: conda env create -f environment.yml" >&2
        exit 1
    fi
    local package installed missing=() as_root=()
    installed=$(dpkg-query -W -f '${Status} ${Package} ')
    for package in python3-dolfin python3-petsc4py python3-slepc4py python3-mpi4py python3-scipy \
        python3-matplotlib python3-h5py python3-venv python3-pybind11 python3-dev openmpi-bin \
        libopenblas0-pthread g++ git; do
        [[ $installed == *"ok installed $package "* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

install_python_packages() {
    local extras=$1 wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"
    [[ $(cat "$venv/.installed-$extras" 2>/dev/null) != "$wanted" ]] || return 0
    echo "Installing Python packages into $venv" >&2
    # Only the system's own Python sees dolfin; the python3 on PATH may be another.
    /usr/bin/python3 -m venv --system-site-packages "$venv"
    # dolfin was built against these, so pip must leave them as they are.
    "$venv/bin/python" - >"$venv/constraints.txt" <<'PYTHON'
import pathlib, site
import h5py, matplotlib, mpi4py, numpy, scipy

for module in (h5py, matplotlib, mpi4py, numpy, scipy):
    print(f"{module.__name__}=={module.__version__}")
# Debian registers its h5py under another name, so pip has to be told that it is there.
record = pathlib.Path(site.getsitepackages()[0], f"h5py-{h5py.__version__}.dist-info")
record.mkdir(exist_ok=True)
(record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: h5py\nVersion: {h5py.__version__}\n")
PYTHON
    "$venv/bin/pip" install -q -c "$venv/constraints.txt" -e "$root[$extras]"
    echo "$wanted" >"$venv/.installed-$extras"
}

# Run two functions at once, since each keeps only one core busy.
side_by_side() {
    "$1" &
    first=$!
    trap 'kill "$first" 2>/dev/null' EXIT
    "$2"
    trap - EXIT
    wait "$first"
}

compile_hippylib() {
    "$venv/bin/python" -c "from hippylib_psvgd.backends.dolfin import fenics; fenics.require()"
}

compile_hippylib_and_test_fenicsx() {
    compile_hippylib
    if command -v micromamba >/dev/null; then
        .ci/conda fenicsx "$venv/fenicsx" -q
    else
        echo "Skipping the tests of FEniCSx: its environment needs micromamba." >&2
    fi
}

# The tests compile hundreds of forms, and g++ spends 40% of each on the same few headers.
precompile_headers() {
    local folder=$venv/precompiled compiler
    compiler=$(command -v c++)
    mkdir -p "$folder"
    printf '#include <%s>\n' algorithm cmath iostream stdexcept vector >"$folder/forms.h"
    "$compiler" -fPIC -std=c++11 -O2 -x c++-header "$folder/forms.h" -o "$folder/forms.h.gch"
    cat >"$folder/c++" <<SHELL
#!/bin/sh
case "\$*" in *ffc_*) set -- -include "$folder/forms.h" "\$@" ;; esac
exec "$compiler" "\$@"
SHELL
    chmod +x "$folder/c++"
    PATH=$folder:$PATH # Not CXX, which is a part of each compiled form's name.
}

install_tools() {
    install_python_packages fenics,arviz,umbridge,docs,test
}

install_tools_and_lint() {
    install_tools
    "$venv/bin/ruff" check .
    "$venv/bin/ruff" format --check .
    "$venv/bin/mypy"
    "$venv/bin/lint-imports" --no-cache
    NO_MKDOCS_2_WARNING=1 "$venv/bin/mkdocs" build --strict
}

if (($# == 0)); then
    sed -n '2,6s/^# //p' "${BASH_SOURCE[0]}"
    exit 2
fi
install_system_packages
install_python_packages fenics
if ((EUID == 0)); then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi

case $1 in
test | check)
    cd "$root"
    if [[ $1 == check ]]; then
        side_by_side compile_hippylib_and_test_fenicsx install_tools_and_lint
    else
        side_by_side compile_hippylib install_tools
    fi
    precompile_headers
    exec "$venv/bin/python" -m pytest -n 2 --dist worksteal "${@:2}"
    ;;
install)
    compile_hippylib
    ;;
*)
    processes=${PSVGD_RANKS:-$(env -u OMP_NUM_THREADS nproc)}
    # No banner under our own error messages. Open MPI 5 refuses this as the flag --quiet.
    export OMPI_MCA_orte_execute_quiet=1
    # On one machine, Open MPI need not wait to see which fast networks there are.
    export OMPI_MCA_pml=${OMPI_MCA_pml:-ob1}
    exec mpirun --oversubscribe -n "$processes" "$venv/bin/psvgd" "$@"
    ;;
esac
