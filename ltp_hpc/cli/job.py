"""What every command shares: its model, its checked outputs, and its closing summary."""

from __future__ import annotations

import os
import time
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc import api
from ltp_hpc.cli.console import clear_progress
from ltp_hpc.cli.summary import Rows, cost_rows, labelled, model_row, origin_rows
from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import check_writable, writing
from ltp_hpc.io.csv_tables import read_table
from ltp_hpc.io.models.save import check_model_path
from ltp_hpc.io.reports import write_report
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.models import BUILTIN_NAMES
from ltp_hpc.plots.figures import check_plot_path, plot_geometry
from ltp_hpc.systems.system import LTPSystem

_WRITES_A_MODEL = ("reduce", "floquet", "export")
_ONLY_GEOMETRY = ("norm", "export")


class Job:
    """Refuses outputs that could not be written, and only then loads the model."""

    def __init__(self, arguments: Namespace, comm: Comm, started: float) -> None:
        self.arguments, self.comm, self.started = arguments, comm, started
        self.name = Path(arguments.model).name or arguments.model
        self._written: list[str] = []
        outputs = list(filter(None, (arguments.output, arguments.report, arguments.plot, arguments.field)))
        on_root(comm, self._check_names, outputs)
        for path in outputs + ([Path(arguments.bases, "V.npy")] if arguments.bases else []):
            check_writable(path, comm)
        second = getattr(arguments, "minus", None) or getattr(arguments, "compare", None)
        # The options for cases go to whichever model is one. If neither is, the first refuses them.
        case = {"grid": arguments.grid, "samples": arguments.samples, "settings": dict(arguments.set) or None}
        options = {} if second and _is_case(second) and not _is_case(arguments.model) else case
        period, modulate = arguments.period, arguments.modulate
        self.model = api.load(arguments.model, comm=comm, period=period, modulate=modulate, **options)
        self.other = second and self._second_model(second, case)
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
            check_model_path(arguments.output)
        if arguments.plot:
            check_plot_path(arguments.plot)
        if arguments.bases:
            with writing(arguments.bases):
                Path(arguments.bases).mkdir(exist_ok=True)
        inputs = [getattr(arguments, name, None) for name in ("model", "minus", "compare", "input")]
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

    def _second_model(self, source: str, case: dict[str, Any]) -> Any:
        """The model of --minus or --compare. A file keeps a period of its own, which may be a doubled one."""
        period = self.arguments.period
        if _is_case(source):
            return api.load(source, comm=self.comm, period=period, **case)
        try:
            return api.load(source, comm=self.comm)
        except InputError:
            if period is None:
                raise
            return api.load(source, comm=self.comm, period=period)

    def timing(self) -> dict[str, Any]:
        """The arguments of a simulation, with a CSV input read."""
        arguments = self.arguments
        signal = arguments.input
        if signal and signal.partition(":")[0].lower() not in ("step", "pulse", "sine") and "." in signal:
            signal = on_root(self.comm, _input_table, signal, self.model.inputs)
        options = {"input": signal} | {name: getattr(arguments, name) for name in ("until", "step", "scheme")}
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
            self.wrote(self.arguments.output)

    def finish(self, report: Mapping[str, Any], rows: Rows, text: str = "") -> None:
        """Write the report, and print the summary."""
        if self.arguments.plot and self.arguments.command in _ONLY_GEOMETRY:
            self.write(self.arguments.plot, plot_geometry, self.system.geometry, self.name)
        report = {"command": self.arguments.command, "model": self.arguments.model, **report}
        if origins := getattr(self.model, "origins", None):
            report["matrices"] = origins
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


def _input_table(path: str, inputs: int) -> tuple[Any, Any]:
    """Times and values. The time is the column called t or time, or else the first."""
    table = read_table(path)
    names = [name.lower().replace("[", "(").partition("(")[0].strip() for name in table.names]
    time_column = next((j for j, name in enumerate(names) if name in ("t", "time")), 0)
    named = [names.index(f"u{j + 1}") for j in range(inputs) if f"u{j + 1}" in names]
    values = table.values[:, named] if len(named) == inputs else np.delete(table.values, time_column, axis=1)
    if values.shape[1] not in (1, inputs):
        raise InputError(
            f"{path} has {values.shape[1]} columns beside the time, but the model has {inputs} inputs"
        )
    return table.values[:, time_column], values
