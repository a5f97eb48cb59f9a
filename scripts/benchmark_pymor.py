"""pyMOR's half of benchmark.py, run in pyMOR's own environment: LIFT.npz ORDER METHOD RESULT.npz."""

import sys
import time

import numpy as np
import pymor
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor


def main(source: str, order: str, method: str, target: str) -> None:
    set_log_levels({"pymor": "ERROR"})
    lift = np.load(source)
    A, E = (
        sp.csc_matrix(tuple(lift[f"{name}_{part}"] for part in ("data", "indices", "indptr")))
        if f"{name}_data" in lift
        else None
        for name in "AE"
    )
    full, figures = LTIModel.from_matrices(A, lift["B"], lift["C"], E=E), {}
    started = time.perf_counter()
    if method == "bt":
        reduced = BTReductor(full).reduce(int(order))
    else:
        reductor = IRKAReductor(full)
        # A trial is one iteration, which is enough to tell the faster number of threads.
        reduced = reductor.reduce(int(order), **({"maxit": 1} if method == "trial" else {}))
        figures = {"iterations": len(reductor.conv_crit), "converged": reductor.conv_crit[-1] < 1e-4}
    if method != "trial":
        figures["own_error"] = (full - reduced).h2_norm() / full.h2_norm()
    figures["seconds"] = time.perf_counter() - started
    matrices = {name: to_matrix(getattr(reduced, name), format="dense") for name in "ABCE"}
    np.savez(target, version=pymor.__version__, **matrices, **figures)


if __name__ == "__main__":
    main(*sys.argv[1:])
