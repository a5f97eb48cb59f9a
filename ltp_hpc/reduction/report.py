"""The figures of a run."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import peak_memory_mb
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.summary import cost_rows, counted, labelled, reduction_rows
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import LTPSystem


def _plain(value: Any) -> Any:
    """In the types that JSON has."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


class Report(dict[str, Any]):
    """The keys of the JSON report, as `report["h2_error"]` or `report.h2_error`. The same on every rank."""

    def __init__(self, *figures: Any, **more: Any) -> None:
        super().__init__()
        self.update(*figures, **more)

    def update(self, *figures: Any, **more: Any) -> None:
        super().update({key: _plain(value) for key, value in dict(*figures, **more).items()})

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def report_of(
    system: Any,
    started: float,
    statistics: SolverStatistics | None = None,
    stages: Stages | None = None,
    **figures: Any,
) -> Report:
    """The figures, among those that every command gives. `started` is from `time.perf_counter`. Collective."""
    comm = system.comm
    seconds, by_stage = comm.bcast((time.perf_counter() - started, dict(stages.seconds) if stages else {}))
    report = Report(
        n=system.n, ranks=comm.size, seconds=seconds, peak_memory_mb=peak_memory_mb(comm), **figures
    )
    if statistics:
        report["solver"] = statistics.reported()
    if stages:
        report["stages"] = by_stage
    return report


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`bases`, if asked for, is this rank's rows of (V, W), with x ≈ V x_r and Wᵀ E V = I."""

    model: LTPSystem | SteppedModel
    report: Report
    bases: tuple[Array, Array] | None = None

    def __repr__(self) -> str:
        """The summary that the command line prints."""
        full = "model", counted(self.report.n, "state")
        return labelled([full, *reduction_rows(self.report), *cost_rows(self.report)])
