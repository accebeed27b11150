#!/usr/bin/env bash
# Makes an environment with MPICH, mpi4py and PETSc, installs this checkout into it and prints its path last.
# conda-forge's PETSc takes a minute and brings hypre, MUMPS and partitioners. Without a conda, PETSc is compiled, which
# takes about 15 minutes. Either way the environment lives outside the clone and is made once.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
conda=$(type -P micromamba || type -P mamba || type -P conda || true)
environment=${QLBIG_MPI_ENV:-${XDG_CACHE_HOME:-$HOME/.cache}/qlbig/mpi-env${conda:+-conda}}
pip=("$environment/bin/python" -m pip install --quiet)
version=$("${PYTHON:-python3}" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
# conda may otherwise choose BLIS with the reference LAPACK, whose factorisations are several times slower.
packages=("python=$version" pip petsc4py "petsc=*=real*" mpi4py mpich "libblas=*=*openblas")

install_from_conda_forge() {
    local action=create
    [ -d "$environment/conda-meta" ] && action=install
    "$conda" "$action" --yes --quiet --prefix "$environment" --override-channels --channel conda-forge "${packages[@]}"
    echo "${packages[*]}" >"$environment/.packages"
}

compile() {
    if ! /sbin/ldconfig -p | grep 'libopenblas\.so ' >/dev/null; then
        if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
            echo "PETSc needs OpenBLAS's development files (Debian: libopenblas-dev). Install them and run this again."
            exit 1
        fi
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq libopenblas-dev
    fi
    "${PYTHON:-python3}" -m venv "$environment"
    "${pip[@]}" mpich mpi4py
    echo "Compiling PETSc: about 15 minutes. With micromamba, mamba or conda on the path it would take one."
    PATH="$environment/bin:$PATH" PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-debugging=0" \
        "${pip[@]}" petsc petsc4py
    touch "$environment/.petsc-built"
}

if [ -n "$conda" ] && [ ! -f "$environment/pyvenv.cfg" ]; then
    [ "$(cat "$environment/.packages" 2>/dev/null)" = "${packages[*]}" ] || install_from_conda_forge >&2
elif [ ! -f "$environment/.petsc-built" ] && [ ! -f "$environment/.packages" ]; then
    compile >&2
fi

"${pip[@]}" --editable "$checkout" pytest >&2
echo "$environment"
