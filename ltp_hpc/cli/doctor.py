"""`ltp-hpc doctor`: what is installed, what is broken, and the cure. It must run with PETSc missing."""

from __future__ import annotations

import platform
from argparse import Namespace
from importlib import import_module
from typing import Any

from ltp_hpc import __version__
from ltp_hpc.startup import launch_fault
from ltp_hpc.summary import Rows, labelled

_SYSTEM_CURE = "run scripts/setup.sh, or load the modules or environment that provide it"
_LIBRARIES = {
    **dict.fromkeys(("numpy", "scipy", "mpi4py", "petsc4py", "slepc4py"), _SYSTEM_CURE),
    **{name: f"pip install {name}" for name in ("threadpoolctl", "matplotlib", "h5py", "meshio")},
    "skfem": "pip install scikit-fem",
}
_COMPILED = {"petsc4py": "petsc4py.PETSc", "slepc4py": "slepc4py.SLEPc", "scipy": "scipy.linalg"}


def _libraries(problems: list[str]) -> dict[str, str]:
    versions = {"ltp_hpc": __version__, "python": platform.python_version()}
    for name, cure in _LIBRARIES.items():
        try:
            import_module(_COMPILED.get(name, name))
            versions[name] = getattr(import_module(name), "__version__", "found")
        except Exception as error:
            clash = "numpy" in str(error).lower() and name != "numpy"
            cure = "install the NumPy that it was built with" if clash else cure
            problems.append(f"{name} does not load ({error}): {cure}")
    return versions


def _petsc() -> dict[str, Any]:
    import numpy as np
    from petsc4py import PETSc

    from ltp_hpc.linalg.petsc import IS_COMPLEX, has_package

    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalar_type": "complex" if IS_COMPLEX else "real",
        "precision_bits": 8 * np.dtype(PETSc.RealType).itemsize,
        "index_bits": 8 * np.dtype(PETSc.IntType).itemsize,
        "solvers": list(filter(has_package, ("mumps", "superlu_dist", "superlu", "suitesparse", "hypre"))),
    }


def _self_test(problems: list[str], comm: Any) -> None:
    """A small norm by each solver, against the dense one."""
    import ltp_hpc as ltp

    system = ltp.models.heat2d(grid=10, samples=5, comm=comm)
    exact = ltp.h2_norm(system)
    for solver in ("direct", "iterative"):
        try:
            if abs(ltp.h2_norm(system, solver=solver) / exact - 1) > 1e-6:
                problems.append(
                    f"the {solver} solver gives a wrong norm: check PETSC_OPTIONS and the BLAS library"
                )
        except ltp.LTPError as error:
            problems.append(f"the {solver} solver fails ({error}): check PETSC_OPTIONS, or use the other")


def doctor(arguments: Namespace, comm: Any) -> int:
    from mpi4py import MPI

    problems: list[str] = []
    versions = _libraries(problems)
    report: dict[str, Any] = {"command": "doctor", "versions": versions, "ranks": comm.size}
    rows: Rows = [
        *versions.items(),
        ("MPI", MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0 ")),
    ]
    problems += filter(None, [launch_fault()])
    usable = all(comm.allgather({"scipy", "petsc4py", "slepc4py", "threadpoolctl"} <= set(versions)))
    if usable:
        from threadpoolctl import threadpool_info

        report |= _petsc()
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        report["threads"] = max(pools, default=1)
        build = f"{report['petsc']}, {report['scalar_type']} scalars, {report['index_bits']}-bit indices"
        rows += [
            ("PETSc", build),
            ("solvers", ", ".join([*report["solvers"], "gamg", "geometric multigrid"])),
        ]
        rows += [("ranks", str(comm.size)), ("threads", f"{report['threads']} a rank")]
        if not pools:
            rows.append(("note", "no optimised BLAS was found, so dense work may be slow: install OpenBLAS"))
        if not {"mumps", "superlu_dist"} & set(report["solvers"]):
            rows.append(
                ("note", "no parallel direct solver, so a factorisation must fit on one rank: add MUMPS")
            )
        if report["precision_bits"] != 64:
            problems.append("PETSc is not in double precision: use a build that is")
        else:
            _self_test(problems, comm)
    report["problems"] = problems = list(
        dict.fromkeys(text for each in comm.allgather(problems) for text in each)
    )
    if comm.rank == 0:
        verdict = [("BROKEN", text) for text in problems] or [("result", "everything works")]
        print(labelled(rows + verdict), flush=True)
    if arguments.report and "numpy" in versions:
        from ltp_hpc.io.reports import write_report
        from ltp_hpc.linalg.parallel import on_root

        on_root(comm, write_report, arguments.report, report)
    return 3 if problems else 0
