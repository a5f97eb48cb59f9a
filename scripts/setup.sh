#!/usr/bin/env bash
# Make .venv, with ltp-hpc in it, on a PETSc that is already provided or else on Debian's.
#
#   scripts/setup.sh [--complex]       --complex makes .venv-complex, on complex PETSc
#   PYTHON=/path/to/python             an interpreter that has petsc4py and slepc4py
#
# Exits with 3 if --complex finds that only a real PETSc is provided.
set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
say() { echo "setup: $*" >&2; }
die() { say "$*"; exit 1; }

case $* in
    '') scalars=real venv=$root/.venv ;;
    --complex) scalars=complex venv=$root/.venv-complex ;;
    -h | --help) sed -n '2,7s/^# \?//p' "${BASH_SOURCE[0]}"; exit ;;
    *) say "usage: scripts/setup.sh [--complex]"; exit 2 ;;
esac
python=$venv/bin/python

# A venv made here holds two notes. The first has two lines: the checkout that it was made for, and the
# interpreter that provides its PETSc (empty for Debian's). The second is written last of all.
origin=ltp-hpc-origin
stamp=$venv/ltp-hpc-installed
made_for() { sed -n 1p "$1/$origin" 2>/dev/null || true; }
provider_of() { sed -n 2p "$1/$origin" 2>/dev/null || true; }
fingerprint() { (echo "$root"; cat "$root/pyproject.toml" "$root"/scripts/{setup.sh,probe.py}) | cksum; }

probe() { "$1" "$root/scripts/probe.py" "${@:2}"; }
has_petsc() { probe "$1" scalars >/dev/null 2>&1; }
# Everything runs on complex PETSc too, so .venv takes either kind.
suits() {
    local found
    found=$(probe "$1" scalars 2>/dev/null) && [[ $scalars == real || $found == complex ]]
}

# Interpreters that may provide PETSc, best first. A venv made by this script only passes one on.
candidates() {
    local path
    { echo "$chosen"; type -aP python3 python || true; provider_of "$venv"; } | while IFS= read -r path; do
        if [[ -x $path && ! -e ${path%/*}/../$origin ]]; then echo "$path"; fi
    done | awk '!seen[$0]++'
}

first_candidate_that() {
    local path
    while IFS= read -r path; do
        if "$1" "$path" </dev/null; then "$path" -c 'import sys; print(sys.executable)'; return; fi
    done < <(candidates)
}

petsc_is_provided() {
    [[ -n $(provider_of "$root/.venv") || -n $(first_candidate_that has_petsc) ]] ||
        { [[ ! -e $root/.venv/$origin ]] && has_petsc "$root/.venv/bin/python"; }
}

install_debian_packages() {
    local package missing=() as_root=()
    for package in "python3-petsc4py-$scalars" "python3-slepc4py-$scalars" python3-mpi4py openmpi-bin \
        python3-{venv,numpy,scipy,matplotlib,h5py} libopenblas0-pthread ca-certificates; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if [[ $scalars == complex ]] && petsc_is_provided; then
        say "the PETSc provided here is real: for a complex one, load it or name its interpreter in PYTHON"
        exit 3
    fi
    command -v apt-get >/dev/null ||
        die "no Python 3.11+ on the path has petsc4py and slepc4py, and there is no apt-get: see docs/install.md"
    if ((EUID)); then
        command -v sudo >/dev/null ||
            die "load a PETSc (see docs/install.md), or have root run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    say "installing ${missing[*]}"
    local apt=(${as_root[@]+"${as_root[@]}"} env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)
    # One unreachable source need not matter: the installation tells.
    "${apt[@]}" update >&2 </dev/null || true
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2 </dev/null ||
        die "could not install ${missing[*]}: have root do so, or load a PETSc (see docs/install.md)"
}

# Debian keeps each build off the path, in a folder of the versioned package that the plain name depends on.
debian_folder() {
    local package=python3-$1-$scalars versioned
    versioned=$(dpkg-query -W -f '${Depends}' "$package" | grep -o "${package}[0-9.]*" | sed -n 1p)
    dpkg -L "$package" "${versioned:-$package}" | sed -n "s|/$1/__init__\.py\$||p" | sed -n 1p
}

make_venv() {
    local provider folders aside
    provider=$(first_candidate_that suits)
    if [[ -n $provider ]]; then
        say "using the PETSc of $provider"
        folders=$(probe "$provider" paths)
    else
        install_debian_packages
        # Not --system-site-packages: a NumPy that pip put in /usr/local or ~/.local would hide Debian's.
        folders=$(debian_folder petsc4py; debian_folder slepc4py; echo /usr/lib/python3/dist-packages)
    fi
    if [[ -e $venv/$origin ]]; then
        rm -rf "$venv"
    elif [[ -e $venv || -L $venv ]]; then
        aside=$(mktemp -d "$venv.old.XXXX")
        say "${venv##*/} was not made by this script and does not suit: moving it into ${aside##*/}"
        mv "$venv" "$aside"
    fi
    say "making ${venv##*/}"
    mkdir "$venv"
    printf '%s\n' unfinished "$provider" >"$venv/$origin"
    "${provider:-/usr/bin/python3}" -m venv --without-pip "$venv"
    "$python" -m ensurepip --default-pip >/dev/null 2>&1 || true # the provider's pip serves as well
    # The checkout comes first, as the provider may hold another ltp_hpc.
    printf '%s\n' "$root" "$folders" >"$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/stack.pth"
    "$python" -c 'import pip' 2>/dev/null || die "${provider:-/usr/bin/python3} has neither pip nor ensurepip: add one"
    probe "$python" scalars >/dev/null || die "PETSc does not load in ${venv##*/}: see the error above"
    printf '%s\n' "$root" "$provider" >"$venv/$origin"
}

# Whoever made it: a venv of the user's own may hold a PETSc that took an hour to build.
venv_is_sound() {
    if [[ -e $venv/$origin ]]; then
        [[ $(made_for "$venv") == "$root" ]] || return 1
    fi
    if [[ -n $chosen && $chosen != "$(provider_of "$venv")" && ! ${chosen%/*} -ef $venv/bin ]]; then
        ! suits "$chosen" || return 1
    fi
    suits "$python" && "$python" -c 'import pip' 2>/dev/null
}

install_project() {
    local pip=("$python" -m pip install --quiet --disable-pip-version-check --no-warn-conflicts)
    say "installing ltp_hpc and its test tools in ${venv##*/}"
    rm -f "$stamp"
    probe "$python" requirements test >"$venv/requirements.txt"
    "${pip[@]}" --requirement "$venv/requirements.txt" >&2
    "${pip[@]}" --no-deps --editable "$root" >&2
    fingerprint >"$stamp"
    say "done: ${venv##*/}/bin/ltp-hpc doctor checks the installation"
}

chosen=
if [[ -n ${PYTHON:-} ]]; then
    reason=$(probe "$PYTHON" scalars 2>&1 | tail -n 1) ||
        die "PYTHON=$PYTHON cannot load petsc4py and slepc4py ($reason): correct it, or unset it"
    chosen=$("$PYTHON" -c 'import sys; print(sys.executable)')
fi
venv_is_sound || make_venv
[[ -x $venv/bin/ltp-hpc && $(cat "$stamp" 2>/dev/null) == "$(fingerprint)" ]] || install_project
# Every rank would compile at every start where PYTHONDONTWRITEBYTECODE is set or the checkout is read-only.
"$python" -m compileall -qq "$root/ltp_hpc" || true
