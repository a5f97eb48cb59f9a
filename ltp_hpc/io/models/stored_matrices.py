"""From the variables of a file to a system."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import FORMAT_VERSION, Variable, Variables, shape_text
from ltp_hpc.io.formats.dofs import check_same_dofs, dofs_beside
from ltp_hpc.io.formats.triplets import Entries
from ltp_hpc.io.models.entries import Sizing
from ltp_hpc.io.models.naming import SENSORS, SQUARES, missing_matrices, spoken, term_of
from ltp_hpc.io.models.second_order import PARAMETERS
from ltp_hpc.io.models.time_axis import doubts, state_count, with_time_last
from ltp_hpc.io.models.triangles import could_be_half, mirrored, sides
from ltp_hpc.linalg.layout import to_dense
from ltp_hpc.linalg.parallel import Comm, collectively, on_root
from ltp_hpc.progress import silence, warn
from ltp_hpc.systems.forms import Fourier, LocalRows, Samples, real_matrix
from ltp_hpc.systems.system import LTPSystem, checked_period, from_root
from ltp_hpc.text import listed

_SAY_SO = "write `symmetric = true` under [matrices] in a TOML case"


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Put the file's name in front of a refusal that does not have it yet."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path} ", f"{path}:", f"{path},")):
            raise
        raise InputError(f"{path}: {error}") from error


def built_from(variables: Iterable[Variable], build: Callable[[Comm], LTPSystem], comm: Comm) -> LTPSystem:
    """Build on all ranks if some variable can be read in parallel, and otherwise on rank 0 alone."""
    if any(variable.distributed for variable in variables):
        return build(comm)
    return from_root(lambda: build(MPI.COMM_SELF), comm)


def read_number(variable: Variable, comm: Comm) -> float | None:
    """The value of a scalar variable, or None if it is empty."""
    value = _real(variable.load(comm), variable.name, comm)
    if isinstance(value, list) or math.prod(value.shape) > 1:
        size = f"{len(value)} cells" if isinstance(value, list) else shape_text(value.shape)
        raise InputError(f"{variable.name} must be one number, not {size}")
    if isinstance(value, LocalRows):
        value = comm.bcast(value.layout.gather(value.rows))
    return next(map(float, to_dense(value).ravel()), None)


def stored_parameters(variables: Variables, given: Mapping[str, Any], comm: Comm) -> dict[str, Any]:
    """The speed and the damping of a structure: those `given`, or else the file's."""
    found = {}
    for name in PARAMETERS[:-1]:  # a file's `modes` are likelier to be shapes than a count
        if name in variables and name not in given:
            value = _real(variables[name].load(comm), variables[name].name, comm)
            if isinstance(value, LocalRows):
                value = comm.bcast(value.layout.gather(value.rows))
            if numbers := np.ravel(to_dense(getattr(value, "table", value))).tolist():
                found[name] = numbers[0] if len(numbers) == 1 else numbers
    return found | dict(given)


def checked_version(chosen: Variables, comm: Comm) -> float | None:
    version = read_number(chosen["format_version"], comm) if "format_version" in chosen else None
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"its format_version is {version:g}, and this ltp_hpc reads up to {FORMAT_VERSION}: upgrade it"
        )
    if version is not None and version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"its format_version is {version:g}, which never existed: remove that variable")
    return version


def _real(value: Any, name: str, comm: Comm) -> Any:
    if any(isinstance(part, str) for part in (value if isinstance(value, list) else [value])):
        raise InputError(f"{name} is text: save it as a matrix of numbers")
    if isinstance(value, Entries):
        return replace(value, values=real_matrix(value.values, name))
    if isinstance(value, list):
        if any(isinstance(sample, list) or len(sample.shape) > 2 for sample in value):
            raise InputError(f"each cell of {name} must be one matrix")
        return [_real(sample, f"sample {j} of {name}", comm) for j, sample in enumerate(value, start=1)]
    if not isinstance(value, LocalRows):
        return real_matrix(value, name)
    with collectively(comm):
        return LocalRows(value.layout, real_matrix(value.rows, name))


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, list):
        return [_scaled(sample, factor) for sample in value]
    return LocalRows(value.layout, factor * value.rows) if isinstance(value, LocalRows) else factor * value


@dataclass(frozen=True)
class Reading:
    """What a case says of one matrix. `form` is "table" or "triplets", for text that could be either."""

    scale: float = 1.0
    symmetric: bool | None = None
    form: str | None = None


@dataclass
class StoredMatrices:
    """A file's real, finite matrices by their standard names, with the samples of X under Xt, time last.

    `labels` are the file's names for them, and `readings` what was done to them. Only a structure has `parameters`.
    """

    path: Path
    comm: Comm
    parameters: dict[str, Any] | None = None
    values: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    readings: dict[str, Reading] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        path: Path,
        chosen: Variables,
        names: list[str],
        comm: Comm,
        readings: Mapping[str, Reading] | None = None,
        parameters: dict[str, Any] | None = None,
        ports: bool = True,
    ) -> StoredMatrices:
        """Read the `chosen` of a file's variables, `names`, and refuse it with every problem found."""
        checked_version(chosen, comm)
        contents = cls(path, comm, parameters)
        missing = missing_matrices(chosen, names, "ABC" if ports else "A", parameters is not None)
        problems = [missing] if missing else []
        for name, variable in chosen.items():
            try:
                if name[0].isupper():
                    contents._add(name, variable, (readings or {}).get(name, Reading()))
            except InputError as error:
                problems.append(str(error))
        if ports and problems == [missing] and "E" in chosen and not missing_matrices(chosen, names, "A"):
            try:  # ports would be added in vain to equations that are refused
                with silence():
                    cls.read(path, chosen, names, comm, readings, parameters and {}, ports=False).system(1.0)
            except InputError as error:
                problems.append(str(error))
        if problems:
            raise InputError("; also, ".join(problems[:4]))
        files = [variable.file for name, variable in chosen.items() if name[0] in SQUARES and variable.file]
        others = [
            variable.file for name, variable in chosen.items() if name[0] in "B" + SENSORS and variable.file
        ]
        on_root(comm, check_same_dofs, files + others)
        sizing = Sizing(
            contents.values, contents.labels, lambda: on_root(comm, dofs_beside, files), contents._warn
        )
        advise = "format_version" not in chosen
        contents._order_samples(advise)
        contents._complete_triangles(sizing, advise)
        for name, reading in contents.readings.items():
            if reading.scale != 1:
                contents.values[name] = _scaled(contents.values[name], reading.scale)
        return contents

    def _spoken(self, name: str) -> str:
        return spoken(name, self.parameters is not None)

    def _warn(self, message: str) -> None:
        warn(f"{self.path}: {message}", self.comm)

    def _add(self, name: str, variable: Variable, reading: Reading) -> None:
        value = variable.load(self.comm)
        if isinstance(value, Entries) and reading.form and value.table is not None:
            value = value.table if reading.form == "table" else replace(value, table=None)
        elif reading.form == "triplets" and not isinstance(value, Entries):
            raise InputError(
                f"{variable.name} is not lines of a row, a column and a value: leave out `format`"
            )
        if isinstance(value, Entries) and reading.symmetric is False:
            value = replace(value, implies_symmetry=False)
        value = _real(value, variable.name, self.comm)
        if not value if isinstance(value, list) else 0 in value.shape:
            if name[0] in ("DE" if self.parameters is None else "ΔΓΨ"):
                return  # MATLAB's [] for a matrix that is absent
            raise InputError(f"{variable.name} is empty: give it its entries")
        if isinstance(value, list) or len(value.shape) > 2:
            if term_of(name) or name[0] + "t" in self.values:
                raise InputError(
                    f"{variable.name} must be one matrix, not samples: those go in {self._spoken(name[0])}t"
                )
            name = name[0] + "t"
        if name[0] in "EΓ" and name[1:]:
            raise InputError(
                f"{variable.name} is periodic, but {self._spoken(name[0])} must be one constant matrix"
            )
        self.values[name], self.labels[name], self.readings[name] = value, variable.name, reading

    def _complete_triangles(self, sizing: Sizing, advise: bool) -> None:
        """Mirror the triangles of A and E that the case or the format calls symmetric, and warn of likely others."""
        filled = {name: sides(value) for name, value in self.values.items() if name[0] in SQUARES}
        triangles = [name for name in filled if len(filled[name]) == 1]
        if "Γ" in triangles:
            raise InputError(f"{self.labels['Γ']} holds one triangle, but G is skew-symmetric: give both")
        unsaid = [
            name for name in triangles if self.readings[name].symmetric is None and name not in sizing.implied
        ]
        A = next(name for name in filled if name[0] == "A")
        # No real mass matrix is a triangle, and plain triplets have no place to say that they are symmetric.
        guessed = {A, "E"} <= set(unsaid) & sizing.headerless
        for name in filled:
            symmetric = name in triangles and (
                guessed if name in unsaid else self.readings[name].symmetric is not False
            )
            self.readings[name] = replace(self.readings[name], symmetric=symmetric)
            self.values[name] = mirrored(self.values[name]) if symmetric else self.values[name]
        if not (
            advise
            and (
                {"E", "Δ"} & set(unsaid) or (A in unsaid and ("E" in filled or could_be_half(self.values[A])))
            )
        ):
            return
        subject = listed(self.labels[name] for name in unsaid) + (" holds" if len(unsaid) == 1 else " hold")
        if guessed:
            self._warn(f"{subject} one triangle, which is mirrored: {_SAY_SO} to confirm that, or false")
        else:
            self._warn(
                f"{subject} only one triangle, and nothing says that the other mirrors it, so that is zero: "
                f"if the model is symmetric, {_SAY_SO}; false keeps the triangle"
            )

    def _origins(self) -> dict[str, str]:
        return {
            self._spoken(name): f"{how.scale:g} × " * (how.scale != 1)
            + self.labels[name]
            + " (mirrored)" * bool(how.symmetric)
            for name, how in sorted(self.readings.items())
        }

    @property
    def n(self) -> int:
        return state_count(next(value for name, value in self.values.items() if name[0] == "A"))

    def _order_samples(self, advise: bool) -> None:
        n = self.n
        for name in [name for name in self.values if term_of(name) is None]:
            if terms := [other for other in self.values if other[0] == name[0] and other != name]:
                raise InputError(
                    f"{self.labels[name]} holds samples, so {terms[0]} cannot be added: keep one"
                )
            stored, label = self.values[name], self.labels[name]
            role = "A" if name[0] in SQUARES else "C" if name[0] in SENSORS else name[0]
            self.values[name] = with_time_last(stored, role, label, n)
            for doubt in doubts(stored, self.values[name], role, n) if advise else []:
                self._warn(f"{label} {doubt}")

    def system(self, period: float | None) -> LTPSystem:
        """A port that is absent, as it may be for a spectrum, is zero."""
        with self._explaining_names():
            A, B, C, D, E, damping, G, Cv = map(self._form, "ABCDEΔΓΨ")
            if B is None or (C is None and Cv is None):
                B, C, Cv, D = sp.csc_matrix((self.n, 1)), sp.csr_matrix((1, self.n)), None, None
            if self.parameters is None:
                system = LTPSystem(A, B, C, D, E=E, period=period, comm=self.comm)
            else:
                if damping is None and getattr(C, "shape", ()) == (self.n, self.n) and self.n > 1:
                    self._warn(
                        f"{self.labels['C']} is read as {self.n} outputs: if it is the damping, call it D"
                    )
                system = LTPSystem.second_order(
                    E, damping, A, B, C, Cv, G=G, period=period, comm=self.comm, **self.parameters
                )
        system.origins = self._origins()
        return system

    def _form(self, letter: str) -> Any:
        if letter + "t" in self.values:
            return Samples(self.values[letter + "t"])
        terms = {term_of(name) or 0: value for name, value in self.values.items() if name[0] == letter}
        if not any(terms):
            return terms.get(0)
        cos, sin = ({sign * k: X for k, X in terms.items() if sign * k > 0} for sign in (1, -1))
        return Fourier(terms.get(0), cos, sin)

    @contextmanager
    def _explaining_names(self) -> Iterator[None]:
        """`LTPSystem` speaks of A, B and C; add what the file calls them."""
        try:
            yield
        except InputError as error:
            words = str(error).replace(",", " ").split()
            stored: dict[str, list[str]] = {}
            for name, label in self.labels.items():
                stored.setdefault(self._spoken(name[0]), []).append(label)
            notes = [
                f"{letter} is {' + '.join(labels[:4])}{' + ...' * (len(labels) > 4)}"
                for letter, labels in stored.items()
                if letter in words and labels != [letter]
            ]
            raise InputError(f"{error} ({'; '.join(notes)})" if notes else str(error)) from error


def stored_period(
    path: Path, chosen: Variables, given: float | None, comm: Comm, quiet: bool = False
) -> float | None:
    """The period that the caller gave, or else the file's. `quiet` is for a file that says which it holds for."""
    if "period" not in chosen:
        return given
    if given is None:
        try:
            return checked_period(read_number(chosen["period"], comm))
        except InputError as error:
            raise InputError(f"{error}: correct {chosen['period'].name}, or give --period T") from error
    with suppress(InputError):
        if (
            not quiet
            and (own := read_number(chosen["period"], comm))
            and own > 0
            and not math.isclose(own, given)
        ):
            warn(f"{path}: its period {own:g} is replaced by {given:g}", comm)
    return given
