"""The ways in which a caller may give a periodic matrix, reduced to one: a basis and its parts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, collectively, communicator
from ltp_hpc.progress import warn
from ltp_hpc.systems.basis import Basis, SampleBasis, TermBasis

_FIRST_SAMPLE_COUNT = 17
_MOST_SAMPLES = 4097
_MOST_SPARSE_SAMPLES = 129
_INTERPOLATION_TOLERANCE = 1e-11
_FEW_CHECKS, _MANY_CHECKS = 7, 100


@dataclass(frozen=True)
class Samples:
    """K samples at t = jT/K: a sequence of matrices, or an array with time on the last axis.

    With one input or output, B or C may be one n × K matrix: dense, sparse or PETSc.
    """

    values: Any


@dataclass(frozen=True)
class Fourier:
    """mean + Σ cos[k] cos kωt + Σ sin[k] sin kωt. `cos` and `sin` map k to a matrix, or list them from k = 1."""

    mean: Any = None
    cos: Mapping[int, Any] | Sequence[Any] = ()
    sin: Mapping[int, Any] | Sequence[Any] = ()


@dataclass(frozen=True)
class LocalRows:
    """This rank's rows of a distributed matrix."""

    layout: Layout
    rows: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.n, self.rows.shape[1]


@dataclass(frozen=True)
class Parts:
    """A basis and its real parts; or, if `joined`, one matrix that has a part in each column."""

    basis: Basis
    matrices: list[Any]
    joined: bool = False


def _from_petsc(value: Any, name: str) -> LocalRows:
    comm = communicator(value.getComm())
    if isinstance(value, PETSc.Vec):
        rows = value.getArray(readonly=True).copy()[:, None]
    elif not value.isAssembled():
        raise InputError(f"{name} is a PETSc matrix that is not assembled: call its assemble()")
    elif "dense" in value.getType():
        rows = np.array(value.getDenseArray()).reshape(value.getLocalSize()[0], value.getSize()[1])
    else:
        try:
            copy = value.convert("aij", PETSc.Mat())
        except PETSc.Error as error:
            raise InputError(
                f"{name} is a PETSc {value.getType()} matrix: give its entries, as AIJ"
            ) from error
        pointers, columns, entries = copy.getValuesCSR()
        rows = sp.csr_matrix((entries, columns, pointers), shape=(len(pointers) - 1, copy.getSize()[1]))
        copy.destroy()
    return LocalRows(Layout.of_local_size(rows.shape[0], comm), rows)


def real_matrix(value: Any, name: str) -> Matrix:
    """A finite float64 array or CSR matrix, that shares no memory with the caller's."""
    try:
        matrix = sp.csr_matrix(value) if sp.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from error
    entries = matrix.data if sp.issparse(matrix) else matrix
    if entries.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {type(value).__name__} of {entries.dtype}")
    if not np.isfinite(entries).all():
        raise InputError(f"{name} holds NaN or infinity: every entry must be finite")
    if entries.dtype.kind == "c" and entries.imag.any():
        raise InputError(f"{name} is complex: write the model for the real and imaginary parts of its state")
    return matrix.real.astype(float)


def _part(value: Any, name: str, comm: Comm) -> Any:
    if isinstance(value, PETSc.Mat | PETSc.Vec):
        value = _from_petsc(value, name)
    with collectively(comm):
        if isinstance(value, LocalRows):
            part = LocalRows(value.layout, real_matrix(value.rows, name))
        else:
            part = real_matrix(value, name)
    return part


def _is_matrix(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim == 2
    return is_array or sp.issparse(value) or isinstance(value, PETSc.Mat | PETSc.Vec | LocalRows)


def _terms(value: Fourier | Mapping[int, Any], name: str) -> dict[int, Any]:
    if isinstance(value, Mapping):
        if not all(isinstance(k, int | np.integer) and k >= 0 for k in value):
            raise InputError(f"{name}: give the coefficients X_k for k ≥ 0; X_-k is the conjugate of X_k")
        given = {k: X if sp.issparse(X) else np.asarray(X) for k, X in value.items() if k}
        cos, sin = {k: 2 * X.real for k, X in given.items()}, {k: -2 * X.imag for k, X in given.items()}
        value = Fourier(value.get(0), cos, sin)
    terms = {} if value.mean is None else {0: value.mean}
    for sign, series in ((1, value.cos), (-1, value.sin)):
        for k, matrix in series.items() if isinstance(series, Mapping) else enumerate(series, start=1):
            if not isinstance(k, int | np.integer) or k < 1:
                raise InputError(f"{name}: harmonics are numbered 1, 2, ..., not {k!r}")
            terms[sign * int(k)] = matrix
    if not terms:
        raise InputError(f"{name} has no terms")
    return dict(sorted(terms.items(), key=lambda term: (abs(term[0]), term[0] < 0)))


def _sample(
    function: Callable[[float], Any], name: str, period: float, count: int | None, comm: Comm
) -> Parts:
    """Sample a function on finer and finer grids, until the interpolant matches it between the samples."""

    def at(t: float) -> Any:
        with collectively(comm):
            value = function(t)
        return _part(value, f"{name}({t:.6g})", comm)

    def misfit(parts: Parts, fractions: Any) -> float:
        """The largest gap at these fractions of the period, relative to the largest value."""
        rows = [getattr(part, "rows", part) for part in parts.matrices]
        worst, size = 0.0, max(abs(part).sum() for part in rows)
        stacked = np.array(rows) if all(isinstance(part, np.ndarray) for part in rows) else None
        for fraction in fractions:
            weights, exact = parts.basis.weights(2 * np.pi * fraction), at(fraction * period)
            exact = getattr(exact, "rows", exact)
            if stacked is None:
                guess = sum(weight * part for weight, part in zip(weights, rows, strict=True))
            else:
                guess = np.tensordot(weights, stacked, axes=1)
            worst, size = max(worst, abs(guess - exact).sum()), max(size, abs(exact).sum())
        worst, size = np.sum(comm.allgather((worst, size)), axis=0)
        return worst / size if size else 0.0

    # A few scattered times show that samples are too few, but only many can show that they are enough.
    # A wrong period is a jump at the end of the period, which scattered times would miss.
    scattered, size = np.arange(1, _MANY_CHECKS) * 0.6180339887498949 % 1, count or _FIRST_SAMPLE_COUNT
    while True:
        parts = _same_shape(Parts(SampleBasis(size), [at(period * j / size) for j in range(size)]), name)
        large = name == "A" and not isinstance(parts.matrices[0], np.ndarray)
        last = size >= (_MOST_SPARSE_SAMPLES if large else _MOST_SAMPLES)
        if count:
            return parts
        if last or misfit(parts, scattered[:_FEW_CHECKS]) <= _INTERPOLATION_TOLERANCE:
            ends = [0.5 / size, 1 - 0.5 / size]
            error = misfit(parts, [*scattered, *ends, *(_at_sharpest_bend(parts, comm) if last else ())])
            if error <= _INTERPOLATION_TOLERANCE:
                return parts
            if last:
                jump = misfit(parts, [1 - 1e-9])
                seam = f", and it jumps by {jump:.1e} at the end of the period" if jump > 1e-6 else ""
                warn(
                    f"{name}(t) is not smooth, or not of period {period:g}: the model is the interpolant of "
                    f"{size} samples, which misses it by {error:.1e} between them{seam}; "
                    "`samples=` sets their number",
                    comm,
                )
                return parts
        size = 2 * size - 1


def _at_sharpest_bend(parts: Parts, comm: Comm) -> Any:
    """Fractions of the period halfway between the samples where their slope changes most."""
    rows = [getattr(part, "rows", part) for part in parts.matrices]
    bends = [abs(rows[j - 2] - 2 * rows[j - 1] + rows[j]).sum() for j in range(len(rows))]
    middle = np.argmax(np.sum(comm.allgather(bends), axis=0)) - 1
    return (middle + np.array([-0.5, 0.5])) / len(rows) % 1


def _same_shape(parts: Parts, name: str) -> Parts:
    shapes = {tuple(size for size in part.shape if size != 1) for part in parts.matrices}
    if len(shapes) != 1:
        raise InputError(f"the samples or terms of {name} must have one shape, not {sorted(shapes)}")
    return parts


def to_parts(value: Any, name: str, period: float | None, samples: int | None, comm: Comm) -> Parts:
    """The parts of a matrix in any accepted form, checked to be real and finite on every rank."""
    if isinstance(value, Fourier | Mapping):
        terms = _terms(value, name)
        matrices = [_part(matrix, name, comm) for matrix in terms.values()]
        return _same_shape(Parts(TermBasis(tuple(terms)), matrices), name)
    if callable(value) and not _is_matrix(value):
        if period is None:
            raise missing_period_error(name)
        return _sample(value, name, period, samples, comm)
    sampled = isinstance(value, Samples)
    value = value.values if sampled else value
    if isinstance(value, list | tuple) and value and (sampled or _is_matrix(value[0])):
        return _same_shape(Parts(SampleBasis(len(value)), [_part(X, name, comm) for X in value]), name)
    matrix = _part(value, name, comm)
    if len(matrix.shape) > 3 or 0 in matrix.shape:
        raise InputError(f"{name} has the shape {matrix.shape}: expected a matrix, or samples of one")
    if len(matrix.shape) == 3 or (sampled and len(matrix.shape) == 1):
        return Parts(SampleBasis(matrix.shape[-1]), list(np.moveaxis(matrix, -1, 0)))
    if sampled and matrix.shape:
        return Parts(SampleBasis(matrix.shape[1]), [matrix], joined=True)
    return Parts(TermBasis(), [matrix])


def missing_period_error(name: str) -> InputError:
    return InputError(f"{name} is periodic, but the model has no period: give `period`, or --period T")
