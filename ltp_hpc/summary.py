"""Reports as text for a person."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ltp_hpc.text import printable

Rows = list[tuple[str, str]]
_MOST_OUTPUTS, _MOST_ROWS = 6, 21


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float | None, style: str = ".4e") -> str:
    return "-" if value is None else format(value, style)


def rounded_up(value: float) -> str:
    """Two digits of an uncertainty, and never less than it."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if 0 < value < math.inf else 0.0
    return f"{math.ceil(value / unit) * unit if unit else value:.1e}"


def with_uncertainty(
    value: float, uncertainty: float, guarantee: str, digits: int = 10, note: str = ""
) -> str:
    """A figure, with an uncertainty that also covers the digits left off."""
    if uncertainty and value <= 2 * uncertainty:
        return f"below the noise: at most {rounded_up(value + uncertainty)} ({guarantee})"
    text = f"{value:.{digits}g}" if digits > 4 else f"{value:.{digits - 1}e}"
    return f"{text} ({note}to within {rounded_up(uncertainty + abs(float(text) - value))}, {guarantee})"


def model_row(name: str, system: Any) -> tuple[str, str]:
    sizes = [counted(system.n, "state"), counted(system.inputs, "input"), counted(system.outputs, "output")]
    if (origins := getattr(system, "origins", None)) and not {"B", "C"} <= {name[0] for name in origins}:
        sizes[1:] = ["no ports"]
    timing = f"period {system.period:g}" if system.period else "no period"
    return "model", f"{name}: {', '.join(sizes)}, {timing}"


def origin_rows(origins: Mapping[str, str] | None) -> Rows:
    """Which file or variable became which matrix. Of many Fourier terms, the first few."""
    if not origins:
        return []
    texts = []
    for letter in "MDGKBC" if "M" in origins else "ABCDE":
        own = [
            name if name == text else f"{name} = {text}"
            for name, text in origins.items()
            if name[0] == letter
        ]
        texts += own if len(own) <= 3 else [*own[:2], f"{len(own) - 2} more terms"]
    return [("matrices", ", ".join(texts) + "; no E" * (not {"E", "M"} & set(origins)))] + [
        (key, origins[key]) for key in ["left out"] if key in origins
    ]


def cost_rows(report: Mapping[str, Any]) -> Rows:
    rows = []
    if (solver := report.get("solver")) and solver["solves"]:
        work = [counted(solver["setups"], "set-up"), counted(solver["solves"], "solve")]
        work += [counted(solver["iterations"], "iteration")] if solver["iterations"] else []
        rows.append(("solver", f"{solver['ksp']} with {solver['pc']}: {', '.join(work)}"))
    resumed = ", resumed from the checkpoint" if report.get("resumed") else ""
    cost = f"{report['seconds']:.1f} s on {counted(report['ranks'], 'rank')}, {report['peak_memory_mb']:,.0f} MB a rank"
    return [*rows, ("cost", cost + resumed)]


def _output_rows(report: Mapping[str, Any]) -> Rows:
    """The relative error of each output; of many, the worst."""
    errors = list(zip(report["output_names"], report["output_errors"], strict=True))
    if len(errors) < 2:
        return []
    worst = (
        errors if len(errors) <= _MOST_OUTPUTS else sorted(errors, key=lambda x: -(x[1] or 0))[:_MOST_OUTPUTS]
    )
    texts = [
        f"{name} {'below the noise' if error is None else format(error, '.1e')}" for name, error in worst
    ]
    return [
        (
            "by output",
            ", ".join(texts) + f", and {len(errors) - len(worst)} smaller" * (len(worst) < len(errors)),
        )
    ]


def _period_rows(report: Mapping[str, Any]) -> Rows:
    low, high = report["periods"]
    if not report["period"]:
        return []
    if low == high:
        return [("holds for", f"the period {low:g} only: --periods LOW:HIGH gives a range")]
    worst = (
        f"; the error above is the worst, at {report['worst_period']:.3g}" if "worst_period" in report else ""
    )
    return [("holds for", f"periods from {low:g} to {high:g}{worst}" if high else "any period")]


def kept_rows(report: Mapping[str, Any]) -> Rows:
    if "kept" not in report:
        return []
    texts = [f"{x:.6g}" + f" ± {y:.6g}i" * (y > 0) for x, y in report["kept_exponents"] if y >= 0]
    some = ", ".join(texts[:_MOST_OUTPUTS] + ["..."] * (len(texts) > _MOST_OUTPUTS))
    text = f"{counted(report['kept'], 'mode')} ({some}); the figures below are those of the rest"
    return [("kept", text if texts else "nothing, as every mode decays")]


def reduction_rows(report: Mapping[str, Any]) -> Rows:
    if "orders" in report:
        span = f"orders {min(report['orders'][1:])} to {report['order']} over {counted(report['iterations'], 'step')}"
        return [("reduced", f"{span}, by {report['method']}: for simulation only")]
    state = (
        "stable" + " but for the kept modes" * bool(report.get("kept")) if report["stable"] else "UNSTABLE"
    )
    method = report["method"]
    if report["iterations"] or not report["converged"]:
        method += f": {counted(report['iterations'], 'iteration')}, {'' if report['converged'] else 'not '}converged"
        method += f", gradient {report['gradient_norm']:.1e}" if report.get("gradient_norm") else ""
    parts = {
        "output_order": "the outputs",
        "field_order": "the field",
        "background_order": "the temperatures",
        **({"kept": "the kept modes"} if "output_order" in report else {}),
    }
    shares = ", ".join(f"{report[key]} for {part}" for key, part in parts.items() if key in report)
    order = f"{report['order']} ({shares})" if shares else report["order"]
    rows = [
        ("reduced", f"order {order}, {counted(report['harmonics'], 'harmonic')}, {state}"),
        ("method", method),
        *kept_rows(report),
        (
            "H2 norm",
            f"{report['h2_norm']:.7g}" + ", with each output over its own norm" * ("output_scales" in report),
        ),
    ]
    if not report["stable"]:
        return [*rows, ("H2 error", "not finite")]
    error, relative, guarantee = report["h2_error"], report["relative_error"], report["guarantee"]
    if report["below_noise"]:
        text = f"below the noise: at most {rounded_up(error)} (relative: {rounded_up(relative)}; {guarantee})"
    else:
        text = with_uncertainty(
            error, report["error_uncertainty"], guarantee, 4, f"relative: {relative:.3e}; "
        )
    rows += [("H2 error", text), *_output_rows(report), *_period_rows(report)]
    if "field_error" in report:
        text = with_uncertainty(report["field_error"], report["field_uncertainty"], guarantee, 4)
        rows.append(("field error", text.replace(" (", " (relative; ", 1)))
    # On the true optimum the bounds say little.
    if report["error_bound"] is not None and "error_history" not in report:
        bounds = f"{report['sharp_error_bound']:.3e} sharp, {report['error_bound']:.3e} the paper's"
        rows.append(("bounds", f"{bounds}; truncation error {report['truncation_error']:.3g}"))
    return rows


def exponent_rows(exponents: Sequence[complex], label: str, uncertainties: Sequence[float] = ()) -> Rows:
    """An uncertainty is shown where it reaches the first six digits."""
    texts = [f"{value.real:+.8g}" + (f" {value.imag:+.8g}i" if value.imag else "") for value in exponents]
    for j, uncertainty in enumerate(uncertainties):
        if uncertainty > 1e-6 * abs(exponents[j].real):
            noise = "; the real part is below the noise" if uncertainty >= abs(exponents[j].real) else ""
            texts[j] += f" (to within {rounded_up(uncertainty)}{noise})"
    return [(label if j == 0 else "", text) for j, text in enumerate(texts)]


def thinned(rows: Sequence[Any]) -> list[Any]:
    """As many as suit a screen."""
    return [
        rows[j] for j in sorted({round(k * (len(rows) - 1) / (_MOST_ROWS - 1)) for k in range(_MOST_ROWS)})
    ]


def table(names: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [list(map(printable, names)), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines
    )


def labelled(rows: Rows) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {printable(text)}" for label, text in rows)
