"""One function for each command. Each returns the exit status."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc import api
from ltp_hpc.analysis import response as frequency_domain
from ltp_hpc.analysis import spectrum as spectra
from ltp_hpc.analysis.comparison import compare_responses
from ltp_hpc.analysis.norms import is_noise, measure_norm
from ltp_hpc.analysis.simulation import time_response
from ltp_hpc.cli.job import Job
from ltp_hpc.cli.modal_tables import modes
from ltp_hpc.cli.simulating import simulate
from ltp_hpc.errors import NumericalError
from ltp_hpc.io.csv_tables import write_table
from ltp_hpc.io.fields import check_fields_path
from ltp_hpc.io.formats.npy_rows import write_rows
from ltp_hpc.io.models.extras import stored_names
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.plots import figures as plots
from ltp_hpc.plots.bode import plot_responses
from ltp_hpc.reduction.report import report_of
from ltp_hpc.summary import (
    counted,
    exponent_rows,
    kept_rows,
    number,
    reduction_rows,
    rounded_up,
    table,
    thinned,
    with_uncertainty,
)
from ltp_hpc.systems.system import Difference, LTPSystem

_SWEEP_COLUMNS = (
    "method", "order", "harmonics", "stable", "h2_error", "relative_error", "sharp_error_bound", "error_bound",
)  # fmt: skip


def _pairs(values: Any) -> list[list[float]]:
    return [[float(value.real), float(value.imag)] for value in values]


def _reduction_options(job: Job) -> dict[str, Any]:
    names = ("harmonics", "solver", "checkpoint", "accuracy")
    return {name: getattr(job.arguments, name) for name in names} | job.timing()


def reduce(job: Job) -> int:
    arguments, system = job.arguments, job.system
    projects = bool(arguments.bases or (arguments.field and not arguments.with_field))
    if arguments.field:
        check_fields_path(arguments.field, system)
    result = api.reduce(
        system,
        arguments.order,
        tolerance=arguments.tolerance,
        method=arguments.method or ("irka" if projects or arguments.full_order else "optimal"),
        full_order=arguments.full_order,
        bases=projects,
        with_field=arguments.with_field,
        periods=arguments.periods,
        scale=arguments.scale,
        keep_unstable=arguments.keep_unstable,
        **_reduction_options(job),
    )
    report = result.report
    job.save(result.model)
    if arguments.bases:
        for name, basis in zip(("V.npy", "W.npy"), result.bases or (), strict=True):
            write_rows(Path(arguments.bases, name), basis, job.comm)
        job.wrote(arguments.bases)
    if arguments.field:
        api.save_fields(result, system, arguments.field, **job.timing())
        job.wrote(arguments.field)
    if arguments.plot:
        rises = result.model.changed(background=None) if isinstance(result.model, LTPSystem) else result.model
        step = None if report.stable is False else time_response.short_step_response(rises)
        title = f"{job.name}: {counted(system.n, 'state')} to {report.order} by {report.method}"
        title += "" if report.relative_error is None else f", relative H2 error {report.relative_error:.2e}"
        small = getattr(result.model, "data", None)
        small = small and small.projected(*[np.eye(small.n, report.get("output_order", small.n))] * 2)
        job.write(
            arguments.plot, plots.plot_reduction, small, step, system.geometry, title, system.output_names
        )
    hint = [] if arguments.output else [("not saved", "add --output FILE.mat to keep the model")]
    job.finish(report, reduction_rows(report) + hint)
    return NumericalError.exit_status if report.stable is False else 0


def norm(job: Job) -> int:
    arguments, stages = job.arguments, Stages()
    other = job.other and api.require_system(job.other, "`norm`")
    options = {"kind": arguments.kind, "keep_unstable": arguments.keep_unstable}
    found = measure_norm(
        job.system - other if other else job.system, arguments.solver, arguments.accuracy, stages, **options
    )
    figures: dict[str, Any] = {f"{arguments.kind}_norm": found.value, "uncertainty": found.uncertainty}
    figures.update(route=found.route, guarantee=found.guarantee, below_noise=found.below_noise)
    figures.update(found.split.reported() if found.split else {})
    name = f"{'H2' if arguments.kind == 'h2' else 'H-inf'} {'distance' if other else 'norm'}"
    rows = [("minus", arguments.minus)] * bool(other) + kept_rows(figures)
    rows.append((name, with_uncertainty(found.value, found.uncertainty, found.guarantee)))
    if arguments.kind == "hinf":
        figures["peak_frequency"] = found.frequency
        rows.append(
            (
                "worst input",
                "ever faster: the gain is that of D"
                if found.frequency is None
                else f"about {found.frequency:.6g} rad/s",
            )
        )
    job.finish(report_of(job.system, job.started, found.statistics, stages, **figures), rows)
    return 0


def spectrum(job: Job) -> int:
    found = spectra.spectrum(job.system, job.arguments.count, solver=job.arguments.solver)
    label = "Floquet exponents" if job.system.A.harmonics else "eigenvalues"
    job.write(job.arguments.plot, plots.plot_spectrum, found.exponents, f"{job.name}: rightmost {label}")
    figures: dict[str, Any] = {name: getattr(found, name) for name in ("stable", "guarantee", "route")}
    figures["exponents"] = _pairs(found.exponents)
    figures["exponent_uncertainties"] = [float(x) if np.isfinite(x) else None for x in found.uncertainties]
    verdict = {True: f"yes ({found.guarantee})", False: "no", None: "cannot decide"}[found.stable]
    rows = [*exponent_rows(found.exponents, label, found.uncertainties), ("stable", verdict)]
    job.finish(report_of(job.system, job.started, found.statistics, **figures), rows)
    return 0


def floquet(job: Job) -> int:
    system, form = api.floquet(job.system)
    job.save(system)
    job.write(job.arguments.plot, plots.plot_spectrum, form.exponents, f"{job.name}: Floquet exponents")
    figures = {name: getattr(form, name) for name in ("residual", "condition", "period_doubled")}
    figures.update(exponents=_pairs(form.exponents), multipliers=_pairs(form.multipliers))
    stable = spectra.verdict(job.system, job.arguments.solver, SolverStatistics())[0]
    figures.update(stable=stable, period=system.period, harmonics=system.harmonics)
    period = f", period {system.period:g}{' (doubled)' * form.period_doubled}" if system.period else ""
    rows = [
        ("form", f"constant Q, {counted(system.harmonics, 'harmonic')}{period}"),
        ("transform", f"residual {form.residual:.1e}, condition {form.condition:.1e}"),
    ]
    job.finish(
        report_of(job.system, job.started, **figures), rows + exponent_rows(form.exponents[:6], "exponents")
    )
    return 0


def response(job: Job) -> int:
    arguments, system = job.arguments, job.system
    other = job.other and api.require_system(job.other, "`response`")
    if other:
        Difference(system, other)  # refuses models that do not match, before the work
    period = system.period or (other.period if other else None)
    harmonics = (2 if period else 0) if arguments.harmonics is None else arguments.harmonics
    frequencies = arguments.frequencies or frequency_domain.default_frequencies(system, arguments.solver)
    options = {"harmonics": harmonics, "solver": arguments.solver}
    both = other and compare_responses(system, other, frequencies, **options)
    found = both.first if both else frequency_domain.response(system, frequencies, **options)
    responses = {job.name: found}
    names = ["frequency", "harmonic", "output", "input", "real", "imaginary", "magnitude"]
    figures: dict[str, Any] = {"harmonics": harmonics, "largest_gain": float(np.abs(found.values).max())}
    faint = found.below_noise.flat[np.abs(found.values).argmax()].item()
    rows = [("largest gain", f"{figures['largest_gain']:.6g}" + " (below the noise)" * faint)]
    blocks = [found.values.real, found.values.imag, np.abs(found.values)]
    if both:
        responses[Path(arguments.compare).name + " "] = both.second
        blocks += [both.second.values.real, both.second.values.imag, np.abs(both.difference)]
        names += ["real_compared", "imaginary_compared", "difference"]
        figures["largest_difference"] = both.largest_difference
        rows.append(("largest difference", f"{both.largest_difference:.3e}"))
    figures.update(noise=float(found.noise.max()), below_noise=bool(found.lost.any()))
    if figures["below_noise"]:
        blocks.append(found.below_noise.astype(int))
        names.append("below_noise")
    named = bool(stored_names(system))
    names += ["output_name", "input_name"] * named
    lines = [
        [found.frequencies[j], k - harmonics, o + 1, i + 1, *(block[j, k, o, i] for block in blocks)]
        + [system.output_names[o], system.input_names[i]] * named
        for j, k, o, i in np.ndindex(found.values.shape)
    ]
    job.write(arguments.output, write_table, names, lines)
    title, channels = f"{job.name}: harmonic transfer function", (system.output_names, system.input_names)
    job.write(arguments.plot, plot_responses, responses, title, *channels, arguments.db, arguments.hz)
    gains, floors = (np.linalg.norm(X, 2, axis=(2, 3)) for X in (found.values, found.noise))
    heads = ["frequency", *(f"|g_{k}|" for k in range(-harmonics, harmonics + 1))]
    cells = (
        [
            f"{frequency:.5g}",
            *(f"<{rounded_up(x + u)}" if is_noise(x, u) else f"{x:.5g}" for x, u in zip(*row, strict=True)),
        ]
        for frequency, *row in thinned(list(zip(found.frequencies, gains, floors, strict=True)))
    )
    text = "" if arguments.output else table(heads, cells)
    text += "\n\n< marks a value below the noise" * ("<" in text)
    job.finish(report_of(system, job.started, **figures), rows, text)
    return 0


def sweep(job: Job) -> int:
    arguments = job.arguments
    methods = [name.strip() for name in arguments.methods.split(",")]
    results = api.sweep(job.system, arguments.orders, methods, **_reduction_options(job))
    reports = [result.report for result in results]
    lines = [[report[name] for name in _SWEEP_COLUMNS] for report in reports]
    job.write(arguments.output, write_table, _SWEEP_COLUMNS, lines)
    job.write(arguments.plot, plots.plot_sweep, reports, job.name)
    last = reports[-1]
    shared = {name: last[name] for name in ("h2_norm", "route", "guarantee", "solver", "resumed")}
    report = report_of(job.system, job.started, **shared)
    texts = ([*map(str, line[:3]), "yes" if line[3] else "no", *map(number, line[4:])] for line in lines)
    job.finish(
        {**report, "results": reports}, [("H2 norm", f"{last.h2_norm:.7g}")], table(_SWEEP_COLUMNS, texts)
    )
    return 0


def export(job: Job) -> int:
    job.save(job.model)
    job.finish(report_of(job.model, job.started), [])
    return 0


_COMMANDS = reduce, norm, spectrum, modes, floquet, simulate, response, sweep, export


def run(arguments: Namespace, comm: Comm, started: float) -> int:
    command = next(each for each in _COMMANDS if each.__name__ == arguments.command)
    return command(Job(arguments, comm, started))
