"""The errors of the package. Each is raised on every rank of the communicator in use."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class LTPError(Exception):
    """Base of every error that the package raises on purpose."""

    exit_status = 1


class InputError(LTPError, ValueError):
    """The model, a file or an argument is refused."""

    exit_status = 2


class NumericalError(LTPError, ArithmeticError):
    """A solver or an iteration failed."""

    exit_status = 3


class UnstableError(NumericalError):
    """The model has an eigenvalue or Floquet exponent, `exponent`, outside the open left half-plane."""

    def __init__(self, exponent: complex, kind: str = "eigenvalue", subject: str = "the model") -> None:
        super().__init__(exponent, kind, subject)
        self.exponent = complex(exponent)

    def __str__(self) -> str:
        _, kind, subject = self.args
        value = f"{self.exponent.real:+.6g}"
        if self.exponent.imag:
            value += f" ± {abs(self.exponent.imag):.6g}i"
        if self.exponent.real <= 0:
            return f"{subject} is unstable: its {kind} {value} is on the imaginary axis to rounding error"
        return f"{subject} is unstable: it has the {kind} {value}, so its H2 norm is infinite"


class Interrupted(LTPError):
    """A signal stopped the work, after any checkpoint was saved."""

    exit_status = 75


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a mistyped name: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1)
    if near:
        return f"did you mean {names[near[0]]!r}?"
    return "choose from " + ", ".join(sorted(names.values())) if names else "there are none"
