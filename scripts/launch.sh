# shellcheck shell=bash
# Sourced by quickstart.sh and test.sh: run a few ranks on one machine, as any user and on any number of cores.

# Open MPI 4 reads OMPI_MCA_*, Open MPI 5 PRTE_MCA_* too; other MPIs need none of these. The user's values stand.
: "${OMPI_ALLOW_RUN_AS_ROOT:=1}" "${OMPI_ALLOW_RUN_AS_ROOT_CONFIRM:=1}"
: "${OMPI_MCA_rmaps_base_oversubscribe:=1}" "${PRTE_MCA_rmaps_default_mapping_policy:=:oversubscribe}"
: "${OMPI_MCA_hwloc_base_binding_policy:=none}" "${PRTE_MCA_hwloc_default_binding_policy:=none}"
: "${OMPI_MCA_mpi_yield_when_idle:=1}" # a rank that spins would starve the one that it waits for
: "${OMPI_MCA_btl:=^tcp,ofi,openib,uct}"
export "${!OMPI_@}" "${!PRTE_@}"

# Set the array `launcher` for a venv: $MPIEXEC, or the mpiexec beside the interpreter that provides PETSc
# (as in conda), or the one on the path.
find_launcher() {
    local provider
    provider=$(sed -n 2p "$1/ltp-hpc-origin" 2>/dev/null) || true
    if [[ -n ${MPIEXEC:-} ]]; then
        read -ra launcher <<<"$MPIEXEC"
    elif [[ -n $provider && ! ${provider%/*} -ef /usr/bin && -x ${provider%/*}/mpiexec ]]; then
        launcher=("${provider%/*}/mpiexec")
    else
        launcher=(mpiexec)
    fi
    if ! command -v "${launcher[0]}" >/dev/null; then
        echo "there is no ${launcher[0]}: load the MPI that PETSc was built with, or name its launcher in MPIEXEC" >&2
        return 1
    fi
}
