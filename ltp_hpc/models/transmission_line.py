"""The paper's second example: a 500 kV line with saturating transformers, linearised about its steady state.

One phase is cut into sections. Each has a series R and L and a shunt C, and feeds a transformer: a winding R
and a leakage L, then in parallel the core, i = αψ + βψ⁷, a capacitor bank and an R-L load. The component
values are our own, not those of Noda, Semlyen and Iravani.

The input is a small change of the source voltage in kV, and the output that of its current in A. Per-unit values
refer to 500 kV and each transformer's own rating. The steady state comes from Newton's method on the odd harmonics.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np

from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm, communicator, on_root
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.route import DENSE_LIMIT
from ltp_hpc.systems.system import LTPSystem, wrap

PERIOD = 1 / 60
_OMEGA = 2 * np.pi / PERIOD
_LINE_VOLTAGE = 500e3  # V, r.m.s. between phases
_PEAK_VOLTAGE = math.sqrt(2 / 3) * _LINE_VOLTAGE
_LENGTH = 200.0  # km
_PER_KILOMETRE = 0.025, 0.9e-3, 12.9e-9  # Ω, H, F
_TOTAL_RATING = 1000e6  # VA, of all the transformers
_STATES = 6
_LINE, _BUS, _WINDING, _CORE, _BANK, _LOAD = range(_STATES)

_FLUX_TOLERANCE = 1e-13
_NEWTON_STEPS = 40
_SAMPLE_COUNTS = 256, 512, 1024, 2048


@dataclass(frozen=True, eq=False)
class Circuit:
    """x' = A x + b e - drains (cores x)⁷, with the source voltage e in kV and its current c x in A.

    Each state is a current, voltage or flux times the root of its L, C or 1/L, so that ½|x|² is about the
    stored energy in joules. `cores x` are the fluxes, in units of the rated flux.
    """

    A: Array
    b: Array
    c: Array
    cores: Array
    drains: Array

    def slope(self, x: Array, e: float) -> Array:
        return self.A @ x + self.b * e - self.drains @ (self.cores @ x) ** 7


def source_voltage(t: Array, overvoltage: float) -> Array:
    """e(t) in kV."""
    return overvoltage * _PEAK_VOLTAGE / 1e3 * np.cos(_OMEGA * t)


def circuit(sections: int = 10) -> Circuit:
    """The nonlinear circuit. The line's length and the transformers' total rating are fixed."""
    along = (np.arange(sections) + 0.5) / sections
    resistance, inductance, capacitance = (value * _LENGTH / sections for value in _PER_KILOMETRE)
    base = _LINE_VOLTAGE**2 / (_TOTAL_RATING / sections * (0.6 + 0.8 * along))  # each transformer's 1 p.u., Ω
    rated_flux = _PEAK_VOLTAGE / _OMEGA
    linear, saturating = 0.003, 0.02 + 0.02 * along  # the core's currents at the rated flux, p.u.

    storage, losses = np.zeros((2, sections, _STATES))  # storage q' = (wiring - losses) q, in SI units
    storage[:, _LINE], losses[:, _LINE] = inductance, resistance
    storage[:, _BUS] = capacitance
    storage[:, _WINDING], losses[:, _WINDING] = 0.12 * base / _OMEGA, 0.004 * base
    storage[:, _CORE] = 1.0
    storage[:, _BANK], losses[:, _BANK] = (0.3 - 0.15 * along) / (base * _OMEGA), 0.002 / base
    storage[:, _LOAD], losses[:, _LOAD] = 0.65 * base / _OMEGA, 1.35 * base

    line, bus, winding, core, bank, load = np.arange(sections * _STATES).reshape(sections, _STATES).T
    wiring = np.zeros((sections * _STATES,) * 2)
    for current, node, sign in [
        (line[1:], bus[:-1], 1),
        (line, bus, -1),
        (winding, bus, 1),
        (winding, bank, -1),
        (load, bank, 1),
    ]:
        wiring[current, node], wiring[node, current] = sign, -sign
    wiring[core, bank], wiring[bank, core] = 1, -linear * _OMEGA / base
    rates = (wiring - np.diag(losses.ravel())) / storage.reshape(-1, 1)

    scales = np.sqrt(storage.ravel())
    scales[core] = np.sqrt((linear + 7 * saturating) * _OMEGA / base)
    unit = np.eye(len(scales))
    return Circuit(
        A=scales[:, None] * rates / scales,
        b=unit[0] * 1e3 / scales[0],
        c=unit[0] / scales[0],
        cores=unit[core] / (scales * rated_flux),
        drains=unit[:, bank] * (saturating * _PEAK_VOLTAGE / base / scales[bank]),
    )


def steady_state(network: Circuit, overvoltage: float = 1.25) -> PeriodicMatrix:
    """The periodic x(t), as a column, by harmonic balance with as many harmonics as it takes.

    The linear network is eliminated, which leaves the fluxes as unknowns. The source reverses every half
    period and the cores are odd, so only odd harmonics occur.
    """
    n, amplitude = len(network.A), source_voltage(0.0, overvoltage)
    inputs = np.column_stack([network.b, network.drains])
    for count in _SAMPLE_COUNTS:
        gains = np.zeros((count // 2 + 1, *inputs.shape), complex)
        for k in range(1, count // 2, 2):
            gains[k] = np.linalg.solve(1j * k * _OMEGA * np.eye(n) - network.A, inputs)
        unsaturated = np.zeros((len(gains), n, 1), complex)
        unsaturated[1] = gains[1, :, :1] * amplitude / 2
        fluxes = _balanced_fluxes(
            PeriodicMatrix(network.cores @ unsaturated, PERIOD).samples(count),
            network.cores @ gains[:, :, 1:],
        )
        currents = PeriodicMatrix.from_samples(fluxes**7, PERIOD).coefficients
        if np.abs(currents[-count // 16 :]).max() <= _FLUX_TOLERANCE * np.abs(currents).max():
            return PeriodicMatrix(unsaturated - gains[:, :, 1:] @ currents, PERIOD)
    raise _no_steady_state(f"{count} samples a period do not resolve it")


def _balanced_fluxes(unsaturated: Array, impedances: Array) -> Array:
    """Samples of ψ with ψ + Z ψ⁷ = unsaturated, where Z acts by harmonic. Newton's method, with damping."""
    from scipy.optimize import root

    def imbalance(fluxes: Array) -> Array:
        drop = np.fft.irfft(impedances @ np.fft.rfft(fluxes**7, axis=0), len(fluxes), axis=0)
        return fluxes + drop - unsaturated

    size = np.abs(unsaturated).max()
    options = {
        "fatol": _FLUX_TOLERANCE * size,
        "maxiter": _NEWTON_STEPS,
        "jac_options": {"inner_maxiter": 100},
    }
    with np.errstate(all="ignore"):  # of trial steps, which the line search rejects
        found = root(imbalance, unsaturated / max(size, 1.0), method="krylov", options=options)
    if not found.success:
        raise _no_steady_state(f"Newton's method did not converge in {_NEWTON_STEPS} steps")
    return found.x


def _no_steady_state(reason: str) -> NumericalError:
    return NumericalError(
        f"no steady state of the transmission line was found: {reason}; lower `overvoltage`"
    )


def _linearisation(sections: int, samples: int, overvoltage: float) -> DenseSystem:
    network = circuit(sections)
    fluxes = (network.cores @ steady_state(network, overvoltage)).samples(samples)
    slopes = PeriodicMatrix.from_samples(7 * fluxes**6, PERIOD).trimmed(_FLUX_TOLERANCE)
    A = -network.drains @ (slopes.coefficients * network.cores)
    A[0] += network.A
    B, C = (PeriodicMatrix.constant(X, PERIOD) for X in (network.b[:, None], network.c[None]))
    return DenseSystem(PeriodicMatrix(A, PERIOD), B, C)


def transmission_line(
    *, sections: int = 10, samples: int = 256, overvoltage: float = 1.25, comm: Comm = None
) -> LTPSystem:
    """The response of the source current, in A, to a small change of the source voltage, in kV.

    The line has six states in each of its `sections`. It is linearised at `samples` times of its steady state
    under a 60 Hz source of `overvoltage` times the rated voltage.
    """
    for name, value, most in (("sections", sections, DENSE_LIMIT // _STATES), ("samples", samples, 2**16)):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= value <= most:
            raise InputError(f"{name} must be a whole number from 1 to {most}, not {value!r}")
    if (
        isinstance(overvoltage, bool)
        or not isinstance(overvoltage, numbers.Real)
        or not 0 < overvoltage <= 10
    ):
        raise InputError(
            f"overvoltage is in per unit, and must be above 0 and at most 10, not {overvoltage!r}"
        )
    comm = communicator(comm)
    return wrap(on_root(comm, _linearisation, int(sections), int(samples), float(overvoltage)), comm)
