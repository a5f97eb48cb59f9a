"""To and from python-control, whose systems are time-invariant."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import InputError, check_whole
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.route import DENSE_LIMIT
from ltp_hpc.systems.system import LTPSystem, as_dense
from ltp_hpc.text import distinct_names

_MOST_STATES = 10 * DENSE_LIMIT


def is_state_space(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("A", "B", "C", "D", "dt"))


def from_control(model: Any, comm: Any = None) -> LTPSystem:
    """A `StateSpace` of python-control, with its names, or of SciPy."""
    if not is_state_space(model) or model.dt:
        raise InputError("only a StateSpace in continuous time can be taken as a system")
    names = {f"{kind}_names": getattr(model, f"{kind}_labels", None) for kind in ("input", "output")}
    system = LTPSystem(model.A, model.B, model.C, model.D, comm=comm, **names)
    return system.changed(state_names=tuple(getattr(model, "state_labels", ())))


def taken_from_control(model: Any) -> Any:
    """The same for a `StateSpace`, and anything else as it is."""
    return from_control(model) if is_state_space(model) else model


def _waves(names: tuple[str, ...], harmonics: int) -> list[str]:
    """python-control takes no dots in a name."""
    endings = ["", *(f"_{wave}{k}" for k in range(1, harmonics + 1) for wave in ("cos", "sin"))]
    return distinct_names([name.replace(".", "_") + ending for ending in endings for name in names])


def _mean_response(data: DenseSystem) -> DenseSystem:
    """The time-invariant g₀ of a system with a constant A: a copy of its states for each harmonic of both ports."""
    count, turn = min(data.B.harmonics, data.C.harmonics), np.kron([[0, 1], [-1, 0]], np.eye(data.n))
    copies = (np.kron(np.eye(2), data.Q) + k * data.omega * turn for k in range(1, count + 1))
    B, Ct = (np.vstack(np.hsplit(X.truncated(count).lift(), 2 * count + 1)) for X in (data.B, data.C.T))
    return DenseSystem.with_constant(la.block_diag(data.Q, *copies), *map(PeriodicMatrix.constant, (B, Ct.T)))


def to_control(system: LTPSystem, harmonics: int = 0) -> Any:
    """The averaged model as a `StateSpace`; or the lift with so many harmonics, which needs a constant A. Collective.

    The lift's inputs are u times 1, √2 cos ωt, -√2 sin ωt, ..., and y is the sum of its outputs with those weights.
    The outputs of weight 1 carry D. For a constant A, the averaged model is the mean over time of the impulse response.
    """
    check_whole(harmonics, "the number of harmonics", 0)
    if system.n > _MOST_STATES:
        raise InputError(f"python-control is dense, so reduce these {system.n:,} states first")
    if harmonics and system.A.harmonics:
        raise InputError("a lift needs a constant A: take the model from `floquet` or `reduce`")
    import control

    data, zero = as_dense(system), PeriodicMatrix.constant(np.zeros((system.outputs, system.inputs)))
    # Large harmonics of two periodic ports can cancel in the response, so neither can be cut by itself.
    if not data.A.harmonics and (shared := min(data.B.harmonics, data.C.harmonics)) > harmonics:
        if harmonics:
            cure = f"give harmonics={data.harmonics}, or reduce by `irka`"
            warn(
                f"B and C both have {shared} harmonics, so a lift with fewer may be far off: {cure}",
                system.comm,
            )
        elif (states := data.n * (2 * shared + 1)) > _MOST_STATES:
            raise InputError(f"the averaged model would have {states:,} states: reduce this one first")
        else:
            data = _mean_response(data)
    B, Ct, D = (X.resized(harmonics).lift() for X in (data.B, data.C.T, system.D or zero))
    names = {
        "inputs": _waves(system.input_names, harmonics),
        "outputs": _waves(system.output_names, harmonics),
    }
    names |= {"states": _waves(system.state_names, 0)} if len(system.state_names) == data.n else {}
    return control.ss(data.A.mean, B, Ct.T, np.pad(D, ((0, 2 * harmonics * system.outputs), (0, 0))), **names)
