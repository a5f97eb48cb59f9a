"""Compares what the product said with the truth. A reference's own accuracy always counts in the product's favour."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trials.model import Figure
from trials.references import Truth
from trials.running import Command, Outcome

VERDICTS = RIGHT, REFUSED, SLOW, WRONG, FALSELY_UNSTABLE, CRASH = (  # a draw gets the last that applies
    "right",
    "refused",
    "too slow",
    "wrong",
    "falsely unstable",
    "crash",
)
FAILURES = WRONG, FALSELY_UNSTABLE, CRASH
Findings = Iterator[tuple[str, str]]

_DEFAULT_TOLERANCE = 1e-3
_ROUNDING = 1e-9  # of the norm, allowed where a report gives no uncertainty
_EXPONENT = re.compile(r"it has the (?:eigenvalue|Floquet exponent) ([-+]?[\d.]+(?:e[-+]?\d+)?)")
_ADMISSION = re.compile(r"cannot decide|converge|out of reach")


class Promise(NamedTuple):
    """What the product owes on a draw, besides true figures."""

    tolerance: float | None = None
    proof: bool = False


def promise(order: int | None, tolerance: float | None, grid: bool) -> Promise:
    return Promise(None if order else tolerance or _DEFAULT_TOLERANCE, grid)


def _message(stderr: str) -> str:
    lines = stderr.strip().splitlines() or [""]
    return next((line.split("error: ", 1)[1] for line in lines if "ltp-hpc: error: " in line), lines[-1])[
        :240
    ]


def _stability(command: Command) -> str | None:
    """The command's verdict on the full model, if it reached one."""
    if "exponents" in command.report:
        return {True: "stable", False: "unstable", None: "undecided"}[command.report["stable"]]
    if command.status == 0:
        return "stable"
    message = _message(command.stderr)
    if "cannot decide" in message:
        return "undecided"
    return "unstable" if re.search(r"(?<!reduced )model is (so )?unstable", message) else None


def _beyond(value: float | None, figure: Figure) -> float:
    """The least by which `value` is off. A missing value, or a NaN, is infinitely so."""
    if value is None or not np.isfinite(value):
        return np.inf
    return abs(value - figure.value) - figure.accuracy


def _refusal(command: Command, truth: Truth) -> Findings:
    message, exponent = _message(command.stderr), truth.exponent.value
    if _stability(command) == "unstable":
        named = _EXPONENT.search(message)
        if exponent < 0:
            yield FALSELY_UNSTABLE, f"{message}; the exponent is {exponent:.6g}"
        elif named and _beyond(float(named[1]), truth.exponent) > 0.05 * exponent:
            yield WRONG, f"{message}; the exponent is {exponent:+.6g}"
    elif _ADMISSION.search(message) or (command.status == 3 and "E is singular" not in message):
        yield REFUSED, message
    else:
        yield WRONG, f"a valid model is refused: {message}"


def _spectrum(command: Command, truth: Truth) -> Findings:
    report, exponent = command.report, truth.exponent.value
    if report["stable"] is None:
        yield REFUSED, "undecided"
    elif not report["stable"] and exponent < 0:
        yield FALSELY_UNSTABLE, f"unstable, though the exponent is {exponent:.6g}"
    elif report["stable"] and exponent > 0:
        yield WRONG, f"stable, though the exponent is {exponent:+.6g}"
    if not report["exponents"]:
        return
    exponents = np.array(report["exponents"], float)
    stated = (report.get("exponent_uncertainties") or [0.0])[0]
    stated = np.inf if stated is None else stated  # JSON has no infinity
    if _beyond(exponents[0, 0], truth.exponent) > max(1e-5 * np.hypot(*exponents.T).max(), stated):
        yield WRONG, f"exponent {exponents[0, 0]:.8g} ± {stated:.1e}, not {exponent:.8g}"


def _figure(command: Command, key: str, figure: Figure, allowed: float, silently: float) -> Findings:
    value = command.report.get(key)
    off = _beyond(value, figure)
    text = f"{key} {value}, not {figure.value:.12g} ± {figure.accuracy:.0e}"
    owned_up = "warning:" in command.stderr or command.report.get("below_noise")
    if off > allowed:
        yield WRONG, f"{text}: off by {off:.1e} where {allowed:.1e} is allowed"
    elif off > silently * figure.value and not owned_up:
        yield WRONG, f"{text}: off by over {silently:g} of it, with no warning"


def _norm(command: Command, truth: Truth) -> Findings:
    allowed = command.report.get("uncertainty") or _ROUNDING * truth.norm.value
    yield from _figure(command, "h2_norm", truth.norm, allowed, 1e-6)


def _reduce(command: Command, truth: Truth, tolerance: float | None) -> Findings:
    norm, error, stated = truth.norm, truth.error, command.report.get("error_uncertainty") or 0.0
    if truth.reduced_unstable:
        yield WRONG, "the reduced model is unstable"
    if not truth.kept_error <= 1e-5:
        yield WRONG, f"the modes that do not decay are off by {truth.kept_error:.1e}"
    yield from _figure(command, "h2_norm", norm, stated + 1e-6 * norm.value, np.inf)
    yield from _figure(command, "h2_error", error, stated or _ROUNDING * norm.value, 1e-2)
    if tolerance and error.value - error.accuracy > tolerance * (norm.value + norm.accuracy):
        yield (
            WRONG,
            f"the relative error is {error.value / norm.value:.6g}, above the tolerance {tolerance:g}",
        )


def _command(name: str, command: Command, truth: Truth, owed: Promise) -> Findings:
    if command.status not in (0, 2, 3, None) or "Traceback" in command.stderr:
        yield CRASH, f"status {command.status}: {_message(command.stderr)}"
    elif command.status is None:
        return
    elif command.status:
        yield from _refusal(command, truth)
    elif not command.report:
        yield WRONG, "no report"
    elif name == "spectrum":
        yield from _spectrum(command, truth)
    elif truth.exponent.value > 0:
        yield WRONG, f"an unstable model is accepted: the exponent is {truth.exponent.value:+.6g}"
    else:
        yield from _norm(command, truth) if name == "norm" else _reduce(command, truth, owed.tolerance)
        if owed.proof and command.report.get("guarantee", "proved") != "proved":
            yield WRONG, f"a grid with Dirichlet walls is only {command.report['guarantee']}"


def _findings(outcome: Outcome, truth: Truth, owed: Promise) -> Findings:
    for name, command in outcome.commands.items():
        yield from ((verdict, f"{name}: {why}") for verdict, why in _command(name, command, truth, owed))
    unfinished = next((name for name, one in outcome.commands.items() if one.status is None), None)
    place = unfinished or ("on exit" if outcome.commands else "on start")
    if outcome.status is None:
        yield SLOW, f"{place}: out of time"
    elif outcome.status or unfinished:
        stderr = outcome.commands[unfinished].stderr if unfinished else outcome.stderr
        yield CRASH, f"{place}: the process ended with {outcome.status}: {_message(stderr)}"
    said = [_stability(outcome.commands.get(name, Command(None))) for name in ("spectrum", "norm")]
    if None not in said and said[0] != said[1]:
        yield WRONG, f"spectrum says {said[0]}, and norm {said[1]}"


def judge(outcome: Outcome, truth: Truth, owed: Promise) -> tuple[str, list[str]]:
    """The verdict, and every reason, the gravest first."""
    findings = sorted(_findings(outcome, truth, owed), key=lambda finding: -VERDICTS.index(finding[0]))
    return findings[0][0] if findings else RIGHT, [why for _, why in findings]


def unjudged(outcome: Outcome, truth: Truth) -> list[str]:
    """The reported figures whose reference is too coarse for the product's claims. Gross faults still show."""
    done = {name for name, command in outcome.commands.items() if command.status == 0}
    stable = truth.exponent.value < 0
    needs = {
        "exponent": ("spectrum" in done, truth.exponent, 1e-5),
        "norm": (stable and bool(done - {"spectrum"}), truth.norm, 3e-7),
        "error": (stable and "reduce" in done, truth.error, 3e-3),
    }
    # An error that is provably below 1e-7 of the norm needs no digits: none are claimed for it.
    if truth.error.value + truth.error.accuracy < 1e-7 * truth.norm.value:
        del needs["error"]
    return [
        key
        for key, (given, one, part) in needs.items()
        if given and not one.accuracy <= part * abs(one.value)
    ]
