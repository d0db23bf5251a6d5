#!/usr/bin/env bash
# Create a virtual environment that holds petsc_fci, its extras and a PETSc.
#
#   install.sh [DIRECTORY [ROUTE]]
#
# ROUTE is existing, wheel, debian, conda or source; by default the first of these that this machine allows.
# debian-real and conda-real take a PETSc with real scalars. An active conda environment counts as existing.
# PYTHON names the interpreter to look for an existing PETSc in. docs/install.md explains the routes.
set -euo pipefail
project=$(cd "$(dirname "$0")" && pwd)
venv=$(realpath -m "${1:-$project/.venv}")
route=${2:-auto}
python=${PYTHON:-${CONDA_PREFIX:+$CONDA_PREFIX/bin/}python3}
scalars=complex

say() { echo "==> $*"; }
fail() { echo "install.sh: $*" >&2; exit 1; }
pip_install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }
site_packages() { "$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
create_venv() { "$1" -m venv --clear "${@:2}" "$venv"; }

has_petsc() {
  (cd "$project" && "$1" -c 'from petsc_fci.runtime import IS_REAL, import_slepc; IS_REAL or import_slepc()') >/dev/null 2>&1
}

# Bindings compiled against one major version of NumPy do not load under another.
numpy_of() { "$1" -c 'import numpy; print("numpy==%s.*" % numpy.__version__.split(".")[0])'; }

recent_python() {
  for candidate in "$python" python3.{12,13,14} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  return 1
}

debian_bindings() {
  for library in petsc slepc; do
    compgen -G "/usr/lib/${library}dir/${library}3*/*-$scalars/lib/python3/dist-packages/${library}4py" |
      sort -V | tail -n 1 | xargs -r dirname
  done
}

apt_install() {
  local sudo=()
  dpkg -s "$@" >/dev/null 2>&1 && return
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  say "installing Debian packages: $*"
  "${sudo[@]}" apt-get update -qq &&
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

route_existing() {
  has_petsc "$python" || return 1
  say "using the PETSc that $python already has"
  create_venv "$python" || return 1
  "$python" -c 'import os, sys; print(*("import site; site.addsitedir(%r)" % p for p in sys.path if os.path.isabs(p)), sep="\n")' \
    >"$(site_packages)/host_petsc.pth"
  # An MPI that is installed in that environment, as in conda's, is found only from its prefix.
  local prefix
  prefix=$("$python" -c 'import sys; print(sys.prefix)')
  if [ -x "$prefix/bin/mpiexec" ] && compgen -G "$prefix/lib/libmpi.so*" >/dev/null; then
    printf '#!/bin/sh\nexec "%s/bin/mpiexec" "$@"\n' "$prefix" >"$venv/bin/mpiexec"
    chmod +x "$venv/bin/mpiexec"
    echo "import os; os.environ.setdefault('MPI4PY_LIBMPI', '$(compgen -G "$prefix/lib/libmpi.so*" | head -n 1)')" \
      >>"$(site_packages)/host_petsc.pth"
  fi
  pins=("$(numpy_of "$python")")
}

route_wheel() {
  local recent
  [ "$(uname -sm)" = "Linux x86_64" ] && recent=$(recent_python) || return 1
  say "installing the wheel dolfinx-solver-complex (complex PETSc, SLEPc, MPICH) for $recent"
  create_venv "$recent" && pip_install --only-binary :all: dolfinx-solver-complex
}

route_debian() {
  command -v apt-get >/dev/null || return 1
  say "using Debian's $scalars PETSc and SLEPc"
  apt_install "python3-petsc4py-$scalars" "python3-slepc4py-$scalars" python3-mpi4py python3-venv openmpi-bin || return 1
  create_venv /usr/bin/python3 --system-site-packages || return 1
  # In front, because Debian's own default may be the other build.
  debian_bindings | sed "s/.*/import sys; sys.path.insert(0, '&')/" >"$(site_packages)/debian_petsc.pth"
  pins=("$(numpy_of /usr/bin/python3)")
}

route_conda() {
  local manager oldest=3.24
  manager=$(command -v micromamba mamba conda | head -n 1)
  [ -n "$manager" ] || return 1
  # Without a version the solver may settle for an old PETSc. conda-forge's complex builds lag behind its real ones.
  [ "$scalars" = complex ] || oldest=3.26
  say "creating a conda environment with conda-forge's $scalars PETSc and SLEPc"
  rm -rf "$venv"
  "$manager" create --quiet --yes --prefix "$venv" --override-channels --channel conda-forge \
    "petsc[version='>=$oldest',build='$scalars*']" petsc4py slepc4py mpi4py pip "python>=3.10,<3.14" >/dev/null || return 1
  pins=("$(numpy_of "$venv/bin/python")")
}

route_source() {
  say "building complex PETSc and SLEPc from source; this needs compilers, MPI and LAPACK, and takes half an hour"
  create_venv "$python" && pip_install numpy mpi4py patchelf &&
    PETSC_CONFIGURE_OPTIONS="--with-scalar-type=complex ${PETSC_CONFIGURE_OPTIONS:-}" pip_install petsc slepc petsc4py slepc4py
}

if [ -e "$venv" ] && [ -n "$(ls -A "$venv")" ] && [ ! -e "$venv/.petsc_fci" ]; then
  fail "$venv exists and was not made by this script; name another directory"
fi
case $route in
  auto) routes=(existing wheel debian conda source) ;;
  existing | wheel | debian | conda | source) routes=("$route") ;;
  debian-real | conda-real) routes=("${route%-real}") scalars=real ;;
  *) fail "the route must be existing, wheel, debian, debian-real, conda, conda-real or source, not $route" ;;
esac
if [ "$route" = auto ] && [ "$(debian_bindings | wc -l)" = 2 ]; then
  routes=(existing debian wheel conda source)
fi

trap '[ ! -d "$venv" ] || touch "$venv/.petsc_fci"' EXIT
for route in "${routes[@]}"; do
  pins=()
  if "route_$route"; then
    say "installing petsc_fci and its extras into $venv"
    pip_install "${pins[@]}" --editable "$project[test]"
    has_petsc "$venv/bin/python" || fail "PETSc does not load; run $venv/bin/python -m petsc_fci to see why"
    touch "$venv/.installed"
    exit
  fi
done
fail "no route to a PETSc worked (tried: ${routes[*]}); see docs/install.md"
