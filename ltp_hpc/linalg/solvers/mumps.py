"""Factoring by MUMPS: its errors by name, and another try where only its estimate of workspace was too low."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ltp_hpc.linalg.petsc import SolveFailure, default_options

_MARGIN = "mat_mumps_icntl_14"  # the per cent of workspace beyond its estimate
_FIRST_MARGIN, _GROWTH, _TRIES = 80, 4, 4
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_CAUSES = {
    **dict.fromkeys(_WORKSPACE, "pivoting needs more workspace than it was given"),
    **dict.fromkeys((-5, -7, -13), "it ran out of memory: use more machines, or --solver iterative"),
    -6: "the matrix is singular in its pattern",
    -10: "the matrix is singular",
    -19: "it needs more memory than mat_mumps_icntl_23 allows",
    -40: "the matrix is not positive definite",
    -51: "the graph is too large for its ordering's 32-bit integers: use --solver iterative",
    -90: "it cannot write its factors to the disk",
}


def factor_by_mumps(prefix: str, attempt: Callable[[], PETSc.PC]) -> None:
    """Each `attempt` sets up a new PC with options of this prefix. Raises `SolveFailure`. Collective."""
    options = PETSc.Options(prefix)
    with default_options(prefix, {_MARGIN: _FIRST_MARGIN}):
        given = margin = options.getInt(_MARGIN)
        try:
            for _ in range(_TRIES):
                status, detail = _outcome(attempt())
                if status not in _WORKSPACE:
                    break
                options[_MARGIN] = margin = max(_GROWTH * margin, _FIRST_MARGIN)
        finally:
            options[_MARGIN] = given
    if status < 0:
        cause = _CAUSES.get(status, "see its user's guide")
        raise SolveFailure(f"MUMPS stopped with INFOG(1) = {status} and INFOG(2) = {detail}: {cause}")


def _outcome(pc: PETSc.PC) -> tuple[int, int]:
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":  # the user's choice
        return 0, 0
    factor = pc.getFactorMatrix()
    outcome = factor.getMumpsInfog(1), factor.getMumpsInfog(2)
    factor.destroy()
    return outcome
