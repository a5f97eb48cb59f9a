"""The command line's grammar. It imports neither NumPy nor PETSc, which start only once it is parsed."""

from __future__ import annotations

import argparse
import re
import tomllib
from collections.abc import Callable
from typing import Any, NoReturn

from ltp_hpc import __version__
from ltp_hpc.errors import InputError, suggestion

_EPILOG = """\
MODEL is a .mat or .npz file, a folder of matrices or .lin files, a TOML case, or a built-in model:
heat1d, heat2d, heat3d, scanner2d, stirred2d, transmission-line, bridge, plate or rotor.
Options with one dash go to PETSc.

exit status: 0 done; 2 input refused; 3 numerical failure or unstable model; 75 stopped by a signal
example: mpiexec -n 2 ltp-hpc reduce heat2d --order 10 --output reduced.mat"""
_MOST_ORDERS = 1000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def split_petsc_options(words: list[str]) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's: each `-name`, with the value that follows it, if one does."""
    ours: list[str] = []
    theirs, takes_value = [], False
    for word in words:
        if re.fullmatch(r"-[A-Za-z]\w+", word):
            theirs.append(word)
            takes_value = True
        else:
            is_value = takes_value and not word.startswith("--") and word != "-h" and len(ours) > 1
            (theirs if is_value else ours).append(word)
            takes_value = False
    return ours, theirs


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f"expected key=value, not {text!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        if re.fullmatch(r"[A-Za-z][\w./ -]*", value):  # the shell has taken a string's quotes
            return key.strip(), value
        raise argparse.ArgumentTypeError(
            f'{value!r} is not a TOML value, such as 2.5, [40, 20] or "text"'
        ) from None


def _channels(text: str) -> list[int | str]:
    return [int(word) if word.strip().isdecimal() else word for word in text.split(",")]


def _orders(text: str) -> list[int]:
    orders: list[int] = []
    for part in text.split(","):
        if not (match := re.fullmatch(r"\s*(\d+)(?::(\d+)(?::([1-9]\d*))?)?\s*", part)):
            raise argparse.ArgumentTypeError(
                f"expected FIRST:LAST:STEP or a list such as 4,8,12, not {text!r}"
            )
        first, last, step = match.groups()
        orders += range(int(first), int(last or first) + 1, int(step or 1))[: _MOST_ORDERS + 1]
    if not 0 < len(orders) <= _MOST_ORDERS:
        raise argparse.ArgumentTypeError(f"{text!r} must name from 1 to {_MOST_ORDERS} orders")
    return orders


def _frequencies(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        low, high, count = map(float, [*text.split(":"), "200"][:3])
        if 0 < low < high < float("inf") and 2 <= count <= 1e6 and count.is_integer() and text.count(":") < 3:
            return [low * (high / low) ** (j / (count - 1)) for j in range(int(count))]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected LOW:HIGH:COUNT with 0 < LOW < HIGH, or a list, not {text!r}")


def _model_options(parser: argparse.ArgumentParser) -> None:
    text = "a model file, a folder, a TOML case or a built-in name"
    parser.add_argument("model", metavar="MODEL", help=text)
    add = parser.add_argument_group("the model").add_argument
    add("--grid", type=int, metavar="M", help="points an axis, for built-in models and cases")
    add("--samples", type=int, metavar="K", help="samples a period, for built-in models and cases")
    text = "change one of their settings, or the speed or damping of a file with M and K"
    add("--set", type=_setting, action="append", default=[], metavar="KEY=VALUE", help=text)
    add("--period", type=float, metavar="T", help="the period, where the model has none or another")
    add("--modulate", type=float, metavar="W", help="multiply input and output j by cos(jWt), and sum them")
    for kind in ("inputs", "outputs"):
        add(
            f"--{kind}",
            type=_channels,
            metavar="LIST",
            help=f"keep only these {kind}: names or numbers, with commas",
        )
    add("--solver", default="auto", choices=["auto", "direct", "iterative"], help="of the full-order solves")


def _time_options(add: Callable[..., Any]) -> None:
    text = "step[:AMPLITUDE], pulse[:WIDTH[:AMPLITUDE]], sine[:OMEGA[:AMPLITUDE]] or FILE.csv"
    add("--input", metavar="SIGNAL", help=text)
    add("--until", type=float, metavar="T", help="the end time (default: a few periods)")
    text = "the time step (default: one that resolves the model and input)"
    add("--step", type=float, metavar="DT", help=text)
    add("--scheme", choices=["sdirk2", "backward-euler"], help="the time stepper (default: sdirk2)")


def _reduction_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--harmonics", type=int, metavar="N", help="the most harmonics that the reduced model may have")
    add("--checkpoint", metavar="DIR", help="keep the full-order work here, and resume from it")
    add("--accuracy", type=float, metavar="REL", help="the finest accuracy of the full-order work")
    _time_options(parser.add_argument_group("the simulation, for pod, ltv-bt and --field").add_argument)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ltp-hpc",
        description="Reduce a large linear time-periodic system to a small one with a known H2 error.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"ltp-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, text: str, output: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False
        )
        sub.set_defaults(output=None, plot=None, bases=None, field=None, checkpoint=None)
        add = sub.add_argument_group("outputs").add_argument
        if name != "doctor":
            _model_options(sub)
            add("--plot", metavar="FILE", help="a figure: .png, .pdf or .svg")
        if output:
            add("--output", metavar="FILE", help=output, required=name == "export")
        add("--report", metavar="FILE.json", help="the figures, as JSON")
        add("--quiet", action="store_true", help="show no progress")
        return sub

    model_file = ".mat, .npz or .petsc; or as code, .c or .fmu"
    sub = command("reduce", "make a small periodic model", f"the reduced model: {model_file}")
    sub.add_argument("--order", type=int, metavar="R", help="the number of states")
    text = "or the relative H2 error to reach (default: 1e-3)"
    sub.add_argument("--tolerance", type=float, metavar="REL", help=text)
    sub.add_argument("--method", help="optimal (the default), irka, bt, pod or ltv-bt")
    text = "irka with every shifted solve on the full model"
    sub.add_argument("--full-order", action="store_true", help=text)
    sub.add_argument("--bases", metavar="DIR", help="write the projection bases there, as V.npy and W.npy")
    text = "write the reconstructed field and the basis, for ParaView"
    sub.add_argument("--field", metavar="FILE.vtu", help=text)
    text = "make the model give the whole state too, to the same tolerance"
    sub.add_argument("--with-field", action="store_true", help=text)
    sub.add_argument(
        "--periods", metavar="LOW:HIGH", help="one model for all these periods, with its worst error"
    )
    sub.add_argument("--scale", choices=["outputs"], help="count each output relative to its own norm")
    text = "keep the modes that do not decay as they are, and reduce the rest"
    sub.add_argument("--keep-unstable", action="store_true", help=text)
    _reduction_options(sub)

    sub = command("norm", "compute the H2 or H-infinity norm, or the distance between two models")
    sub.add_argument("--kind", default="h2", choices=["h2", "hinf"], help="hinf is the L2 gain, with D")
    sub.add_argument("--keep-unstable", action="store_true", help="leave out the modes that do not decay")
    sub.add_argument("--minus", metavar="MODEL", help="the model to subtract")
    text = "the finest accuracy of the full-order work"
    sub.add_argument("--accuracy", type=float, metavar="REL", help=text)

    sub = command("spectrum", "find the rightmost eigenvalues or Floquet exponents")
    text = "how many (default: 6, or 1 for a large periodic A)"
    sub.add_argument("--count", type=int, metavar="K", help=text)

    sub = command("modes", "tabulate frequencies, damping and leading states", "the table, as CSV")
    sub.add_argument(
        "more", nargs="*", metavar="MODEL", help="other operating points, for a Campbell diagram"
    )
    text = "how many (default: all of a small model, 10 of a large one, or 3 for a large periodic A)"
    sub.add_argument("--count", type=int, metavar="K", help=text)

    sub = command("simulate", "compute a time response", "the inputs and outputs, as CSV")
    _time_options(sub.add_argument)
    sub.add_argument("--compare", metavar="MODEL", help="a second model to simulate on the same grid")
    sub.add_argument(
        "--peak", action="store_true", help="add the largest value of the field, and find the hot spot"
    )
    sub.add_argument("--field", metavar="FILE.pvd", help="write the field over time, for ParaView")
    sub.add_argument(
        "--frames", type=int, default=101, metavar="N", help="the most times in that (default: 101)"
    )
    sub.add_argument("--initial", metavar="T|FILE", help="a uniform temperature to start from, or a state")
    text = "a multiple of the model's speed, or a table of that over time"
    sub.add_argument("--speed", metavar="S|FILE.csv", help=text)

    sub = command("response", "compute the harmonic transfer function", "the values, as CSV")
    text = "angular: LOW:HIGH:COUNT on a log scale, or a list (default: around the poles and ω)"
    sub.add_argument("--frequencies", type=_frequencies, metavar="LIST", help=text)
    sub.add_argument("--harmonics", type=int, metavar="N", help="give g_k for |k| up to N (default: 2)")
    sub.add_argument("--db", action="store_true", help="plot the gain in decibels")
    sub.add_argument("--hz", action="store_true", help="plot against hertz; all else stays angular")
    sub.add_argument("--compare", metavar="MODEL", help="a second model to show beside it")

    command(
        "floquet", "transform a small periodic A to a constant one", f"the Floquet-Fourier form: {model_file}"
    )

    sub = command("sweep", "tabulate the error and its bound against the order", "the table, as CSV")
    text = "FIRST:LAST:STEP or a list (default: 2:20:2)"
    sub.add_argument("--orders", type=_orders, default="2:20:2", help=text)
    text = "from optimal, irka, bt and pod (default: optimal,irka)"
    sub.add_argument("--methods", default="optimal,irka", help=text)
    _reduction_options(sub)

    command("export", "write any model as a model file, or a small one as C or an FMU", model_file)
    command("doctor", "check the installation")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    parser = build_parser()
    arguments, unknown = parser.parse_known_args(words or ["--help"])
    if unknown:
        commands: Any = next(action for action in parser._actions if action.dest == "command").choices
        known = [
            option for action in commands[arguments.command]._actions for option in action.option_strings
        ]
        hint = f": {suggestion(unknown[0], known)}" if unknown[0].startswith("-") else ""
        raise InputError(f"`{arguments.command}` does not take {unknown[0]!r}{hint}")
    return arguments
