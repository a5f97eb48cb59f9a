"""What a reduction method returns."""

from __future__ import annotations

from dataclasses import dataclass

from ltp_hpc.systems.dense import DenseSystem


@dataclass(frozen=True)
class Outcome:
    """`history` is the relative error of each accepted iterate, where the method minimises that."""

    model: DenseSystem
    iterations: int = 0
    converged: bool = True
    gradient: float | None = None
    history: tuple[float, ...] = ()
