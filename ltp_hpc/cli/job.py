"""What every command shares: its model, its checked outputs, and its closing summary."""

from __future__ import annotations

import math
import os
import time
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ltp_hpc import api
from ltp_hpc.cli.console import clear_progress
from ltp_hpc.errors import InputError
from ltp_hpc.export.writing import header_of, is_code_path
from ltp_hpc.io.atomic import check_writable, writing
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.formats.triplets import Entries
from ltp_hpc.io.input_tables import read_inputs
from ltp_hpc.io.models.picking import picked
from ltp_hpc.io.models.save import check_model_path
from ltp_hpc.io.reports import write_report
from ltp_hpc.linalg.layout import to_dense
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.models import BUILTIN_NAMES
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.plots.figures import check_plot_path, plot_geometry
from ltp_hpc.progress import warn
from ltp_hpc.summary import Rows, cost_rows, labelled, model_row, origin_rows
from ltp_hpc.systems.system import LTPSystem

_WRITES_A_MODEL = ("reduce", "floquet", "export")
_ONLY_GEOMETRY = ("norm", "export")
_NEEDS_NO_PORTS = ("spectrum", "modes")


class Job:
    """Refuses outputs that could not be written, and only then loads the model."""

    def __init__(self, arguments: Namespace, comm: Comm, started: float) -> None:
        self.arguments, self.comm, self.started = arguments, comm, started
        self.name = Path(arguments.model).name or arguments.model
        self._written, self._beside = list[str](), list[str]()
        outputs = list(filter(None, (arguments.output, arguments.report, arguments.plot, arguments.field)))
        on_root(comm, self._check_names, outputs)
        for path in outputs + ([Path(arguments.bases, "V.npy")] if arguments.bases else []):
            check_writable(path, comm)
        second = getattr(arguments, "minus", None) or getattr(arguments, "compare", None)
        # The options for cases go to whichever model is one. If neither is, the first refuses them.
        case = {"grid": arguments.grid, "samples": arguments.samples, "settings": dict(arguments.set) or None}
        options = {} if second and _is_case(second) and not _is_case(arguments.model) else case
        options = options | {
            name: getattr(arguments, name) for name in ("period", "modulate", "inputs", "outputs")
        }
        self.models: list[Any] = [
            api.load(source, comm=comm, ports=arguments.command not in _NEEDS_NO_PORTS, **options)
            for source in (arguments.model, *getattr(arguments, "more", ()))
        ]
        self.model = self.models[0]
        self.other = second and self._with_chosen_channels(self._second_model(second, case))
        if (
            arguments.plot
            and arguments.command in _ONLY_GEOMETRY
            and not getattr(self.model, "geometry", None)
        ):
            raise InputError(
                f"`{arguments.command} --plot` shows the domain, and {self.name} is only matrices"
            )

    def _check_names(self, outputs: list[str]) -> None:
        arguments = self.arguments
        if arguments.output and arguments.command in _WRITES_A_MODEL:
            if arguments.output.lower().endswith(".c"):
                self._beside = [str(header_of(arguments.output))]
            elif not is_code_path(arguments.output):
                check_model_path(arguments.output)
        if arguments.plot:
            check_plot_path(arguments.plot)
        if arguments.bases:
            with writing(arguments.bases):
                Path(arguments.bases).mkdir(exist_ok=True)
        inputs = [
            getattr(arguments, name, None)
            for name in ("model", "minus", "compare", "input", "initial", "speed")
        ]
        inputs += getattr(arguments, "more", [])
        taken = {os.path.realpath(path) for path in inputs if path and os.path.exists(path)}
        for path in outputs:
            if os.path.realpath(path) in taken and not path.startswith("/dev/"):
                raise InputError(
                    f"{path} is already an input or an output of this command: choose another name"
                )
            taken.add(os.path.realpath(path))

    @property
    def system(self) -> LTPSystem:
        return api.require_system(self.model, f"`{self.arguments.command}`")

    def _with_chosen_channels(self, second: Any) -> Any:
        """--inputs and --outputs hold for the second model too, unless that has only those already."""
        lists = {key: getattr(self.arguments, key) for key in ("inputs", "outputs")}
        lists = {key: x for key, x in lists.items() if x and getattr(second, key) > getattr(self.model, key)}
        return picked(second, Table(lists, "the second model")) if isinstance(second, LTPSystem) else second

    def _second_model(self, source: str, case: dict[str, Any]) -> Any:
        """The model of --minus or --compare, at the same period, or at twice that if its own was doubled."""
        period = self.arguments.period
        if _is_case(source):
            return api.load(source, comm=self.comm, period=period, **case)
        try:
            model = api.load(source, comm=self.comm)
        except InputError:
            if period is None:
                raise
            return api.load(source, comm=self.comm, period=period)
        if not (period and model.period and isinstance(model, LTPSystem)):
            return model
        # A file that does not say which periods it holds for does not say whether it was doubled, either.
        doubled = (
            not model.periods
            and math.isclose(model.period, 2 * period)
            and bool(getattr(self.model, "A", model.A).harmonics)
        )
        return (
            model if doubled else model.with_period(period * model.cycles / getattr(self.model, "cycles", 1))
        )

    def timing(self) -> dict[str, Any]:
        """The arguments of a simulation, with its tables read."""
        arguments = self.arguments
        options = {name: getattr(arguments, name, None) for name in ("input", "until", "step", "scheme")}
        signal, speed, initial = (
            arguments.input,
            getattr(arguments, "speed", None),
            getattr(arguments, "initial", None),
        )
        if signal and signal.partition(":")[0].lower() not in ("step", "pulse", "sine") and "." in signal:
            options["input"], column = on_root(self.comm, read_inputs, signal, self.model.input_names)
            options["speed"] = column if arguments.command == "simulate" else None
        if speed:
            options["speed"] = _number_or(speed, lambda: on_root(self.comm, read_inputs, speed, ["speed"])[0])
        if initial:
            options["initial"] = _number_or(initial, lambda: on_root(self.comm, _vector_in, Path(initial)))
            if np.ndim(options["initial"]) and getattr(self.model, "background", None):
                warn(
                    f"{initial} is read as the state, which is the rise above the ambient temperature",
                    self.comm,
                )
        return {name: value for name, value in options.items() if value is not None}

    def write(self, path: str | None, writer: Callable[..., None], *contents: Any) -> None:
        """If `path` was asked for, call writer(path, *contents) on rank 0."""
        if path:
            on_root(self.comm, writer, path, *contents)
            self.wrote(path)

    def wrote(self, path: str) -> None:
        self._written.append(path)

    def save(self, model: Any) -> None:
        if self.arguments.output:
            api.save(model, self.arguments.output)
            self._written += [self.arguments.output, *self._beside]

    def finish(self, report: Mapping[str, Any], rows: Rows, text: str = "") -> None:
        """Write the report, and print the summary."""
        if self.arguments.plot and self.arguments.command in _ONLY_GEOMETRY:
            self.write(self.arguments.plot, plot_geometry, self.system.geometry, self.name)
        report = {"command": self.arguments.command, "model": self.arguments.model, **report}
        if origins := getattr(self.model, "origins", None):
            report["matrices"] = origins
        report = {
            **report,
            **{key: list(getattr(self.model, key)) for key in ("input_names", "output_names")},
        }
        report["seconds"] = time.perf_counter() - self.started
        self.write(self.arguments.report, write_report, report)
        wrote = [("wrote", ", ".join(self._written))] if self._written else []
        if self.comm.rank == 0:
            clear_progress()
            summary = labelled(
                [model_row(self.name, self.model), *origin_rows(origins), *rows, *cost_rows(report), *wrote]
            )
            print(summary + (f"\n\n{text}" if text else ""), flush=True)


def _is_case(source: str) -> bool:
    return source in BUILTIN_NAMES or source.lower().endswith(".toml")


def _number_or(text: str, read: Callable[[], Any]) -> Any:
    try:
        return float(text)
    except ValueError:
        return read()


def _vector_in(path: Path) -> Any:
    if len(variables := file_variables(path)) != 1:
        raise InputError(
            f"{path} must hold one vector, the initial state, but has {len(variables)} variables"
        )
    value = next(iter(variables.values())).load(MPI.COMM_SELF)
    return to_dense(value.table if isinstance(value, Entries) else getattr(value, "rows", value))
