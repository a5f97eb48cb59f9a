"""The errors of the package. Each is raised on every rank of the communicator in use."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable

ON_THE_AXIS = 1e-7  # the root of the rounding unit, by which rounding moves a double eigenvalue, and a margin


class LTPError(Exception):
    """Base of every error that the package raises on purpose."""

    exit_status = 1


class InputError(LTPError, ValueError):
    """The model, a file or an argument is refused."""

    exit_status = 2


class NumericalError(LTPError, ArithmeticError):
    """A solver or an iteration failed."""

    exit_status = 3


class SlowConvergence(NumericalError):
    """Sparse work ran out of steps, as it does on many lightly damped modes. A dense method may serve instead."""


class OutOfPatience(SlowConvergence):
    """Sparse work has cost so much that a dense method is the better bet."""


class UnstableError(NumericalError):
    """The model has an eigenvalue or Floquet exponent, `exponent`, outside the open left half-plane.

    `hint` names a slip in writing the model that would explain that, if there is one.
    """

    hint = ""

    def __init__(self, exponent: complex, kind: str = "eigenvalue", subject: str = "the model") -> None:
        super().__init__(exponent, kind, subject)
        self.exponent = complex(exponent)

    def because(self, hint: str) -> UnstableError:
        self.hint = hint
        return self

    def __str__(self) -> str:
        _, kind, subject = self.args
        value = f"{self.exponent.real:+.6g}"
        if self.exponent.imag:
            value += f" ± {abs(self.exponent.imag):.6g}i"
        hint = f"; {self.hint}" if self.hint else ""
        if self.exponent.real <= 0:
            return (
                f"{subject} is unstable, or too nearly so to tell: "
                f"its {kind} {value} is on the imaginary axis to rounding error{hint}"
            )
        return f"{subject} is unstable: it has the {kind} {value}, so its H2 norm is infinite{hint}"


class UndecidedError(NumericalError):
    """Rounding error prevents a verdict on the model's stability. `exponent` is the one in doubt, if any is."""

    def __init__(self, reason: str, exponent: complex | None = None) -> None:
        super().__init__(reason, exponent)
        self.exponent = exponent

    def __str__(self) -> str:
        return f"cannot decide in double precision whether the model is stable: {self.args[0]}"


def refuse_unless_left(exponent: complex, uncertainty: float, scale: float, kind: str = "eigenvalue") -> None:
    """Raise unless a verified exponent is left of the axis. Beside `scale`, a rate, it may count as on it."""
    if exponent.real > uncertainty:
        raise UnstableError(exponent, kind)
    if exponent.real >= -uncertainty:
        if uncertainty <= ON_THE_AXIS * scale:
            raise UnstableError(1j * exponent.imag if abs(exponent.imag) > uncertainty else 0.0, kind)
        raise UndecidedError(f"its {kind} {exponent:.6g} is known only to within {uncertainty:.1e}", exponent)


class Interrupted(LTPError):
    """A signal stopped the work, after any checkpoint was saved."""

    exit_status = 75


def check_whole(value: object, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a mistyped name: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1)
    if near:
        return f"did you mean {names[near[0]]!r}?"
    separator = "; " if any("," in name for name in names) else ", "
    return "choose from " + separator.join(sorted(names.values())) if names else "there are none"
