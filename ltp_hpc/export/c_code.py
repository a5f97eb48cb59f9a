"""A modal form as a C99 source file and its header."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from importlib.resources import files
from string import Template

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.export.modal import ModalForm
from ltp_hpc.linalg.layout import Array


def identifier(stem: str) -> str:
    """A C name from a file's."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")[:40]
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def filled(template: str, **values: object) -> str:
    return Template((files("ltp_hpc.export") / "templates" / template).read_text("utf-8")).substitute(values)


def c_string(text: str) -> str:
    """In octal, all that could end the string, or start an escape, a trigraph or a comment."""
    return (
        '"'
        + "".join(
            chr(x) if re.fullmatch(rb"[\w .,:()+=-]", bytes([x])) else f"\\{x:03o}"
            for x in text.encode(errors="replace")
        )
        + '"'
    )


def _strings(names: Iterable[str]) -> str:
    return "{" + ", ".join(map(c_string, names)) + "}"


def _table(values: Array) -> str:
    """An initialiser with every digit. A complex number is its two parts."""
    if not np.isfinite(values).all():
        raise NumericalError("the model's modal form overflows: give it in other units")
    values = np.stack([values.real, values.imag], axis=-1)

    def braces(part: Array) -> str:
        inner = map(repr, part.tolist()) if part.ndim == 1 else map(braces, part)
        return "{" + (",\n " if part.ndim > 2 else ", ").join(inner) + "}"

    return braces(values)


def c_files(form: ModalForm, name: str, header: str) -> tuple[str, str]:
    """The header, which is to have this file name, and the source."""
    low, high = form.speeds
    holds = "It holds for the speed 1 alone, and ignores the argument `speed`."
    if form.takes_speed:
        holds = (
            "It holds for any speed."
            if (low, high) == (0, math.inf)
            else f"It holds for speeds from {low:.6g} to {high:.6g}."
        )
    common = {"name": name, "NAME": name.upper()}
    sizes = {"inputs": len(form.input_names), "outputs": len(form.output_names), "modes": len(form.poles)}
    period = repr(2 * math.pi / form.omega if form.omega else 0.0)
    declarations = filled(
        "model.h.in",
        **common,
        **sizes,
        holds=holds,
        period=period,
        initial=repr(form.initial),
        takes_speed=int(form.takes_speed),
        takes_initial=int(form.warming is not None),
    )
    source = filled(
        "model.c.in",
        **common,
        header=header,
        omega=repr(form.omega),
        input_names=_strings(form.input_names),
        output_names=_strings(form.output_names),
        b_harmonics=len(form.b) // 2,
        c_harmonics=len(form.c) // 2,
        d_harmonics=form.D.harmonics,
        poles=_table(form.poles),
        start=_table(form.start),
        warming=_table(0 * form.start if form.warming is None else form.warming),
        b=_table(form.b),
        c=_table(form.c),
        d=_table(form.D.coefficients),
    )
    return declarations, source
