"""The methods, by the names that users give."""

from __future__ import annotations

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.reduction.bt import BalancedTruncation
from ltp_hpc.reduction.irka import FullOrderIrka, Irka
from ltp_hpc.reduction.ltv_bt import TimeVaryingTruncation
from ltp_hpc.reduction.method import Method
from ltp_hpc.reduction.optimal.optimal import Optimal
from ltp_hpc.reduction.pod import ProperOrthogonal

METHODS: list[type[Method]] = [Optimal, Irka, BalancedTruncation, ProperOrthogonal, TimeVaryingTruncation]


def method_named(name: str, full_order: bool = False) -> type[Method]:
    known = {method.name: method for method in METHODS}
    if name not in known:
        raise InputError(f"there is no method {name!r}: {suggestion(str(name), known)}")
    if full_order and known[name] is not Irka:
        raise FullOrderIrka.refusal()
    return FullOrderIrka if full_order else known[name]
