"""What a seed stands for: a model, the way it is stored, and what the product is asked to do with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from trials import (
    constant_families,
    export_families,
    grid_families,
    monodromy,
    periodic_families,
    structure_families,
    unstable_families,
)
from trials.model import Model, Variables, dense, states
from trials.parts import Random, decades, pick

# To add a family, write its function and name it here.
FAMILIES: list[Callable[[Random], Model]] = [
    constant_families.advection,
    constant_families.delay,
    constant_families.amplifier,
    constant_families.shear,
    constant_families.plume,
    constant_families.contrast,
    constant_families.penalty,
    constant_families.beam,
    constant_families.rlc_line,
    constant_families.companion,
    constant_families.runaway,
    constant_families.scanner,
    periodic_families.pulsed_flow,
    periodic_families.pulsed_cooling,
    periodic_families.parametric,
    periodic_families.rotor,
    periodic_families.switched,
    grid_families.grid_flow,
    grid_families.grid_stirred,
    export_families.exported,
    export_families.meshed,
    structure_families.membrane,
    structure_families.lumped,
    structure_families.spinning,
    structure_families.network,
    unstable_families.destabilised,
    unstable_families.fluttering,
    unstable_families.insulated,
]
NAMES = [family.__name__ for family in FAMILIES]


@dataclass
class Draw:
    model: Model
    stored: Variables  # what the file holds: exactly the model, in other clothes
    storage: str
    solver: str
    ranks: int
    method: str
    order: int | None
    tolerance: float | None  # with no order either, the command's default

    @property
    def request(self) -> list[str]:
        words = [] if self.method == "optimal" else ["--method", self.method]
        words += ["--order", str(self.order)] if self.order else []
        return words + (["--tolerance", str(self.tolerance)] if self.tolerance else [])

    def __str__(self) -> str:
        words = [f"n={states(self.model.variables)}", self.storage, self.solver, f"ranks={self.ranks}"]
        return " ".join(words + self.request)

    def write(self, folder: Path) -> dict[str, list[str]]:
        """Write the model, and give the words of each command."""
        path = folder / ("model.toml" if self.model.case else "model.mat")
        if self.model.case:
            for name, text in {path.name: self.model.case, **self.model.files}.items():
                (folder / name).write_text(text, encoding="utf-8")
        else:
            scipy.io.savemat(path, self.stored, do_compression=True)
        more = {
            "spectrum": [],
            "norm": [],
            "reduce": [*self.request, "--output", str(folder / "reduced.mat")],
        }
        if self.model.lasting:
            more = {name: [*more[name], "--keep-unstable"] for name in ("norm", "reduce")}
        return {
            name: [name, str(path), "--solver", self.solver, *words, "--report", str(folder / f"{name}.json")]
            for name, words in more.items()
        }


def family_of(seed: int) -> str:
    return NAMES[seed % len(NAMES)]


def _rows_scaled(variables: Variables, factors: np.ndarray) -> Variables:
    """The same equations, each times its factor."""
    return {
        key: (factors[:, None, None] * X if key.endswith("t") else sp.diags(factors) @ X)
        if key[0] in "ABE"
        else X
        for key, X in variables.items()
    }


def _clear_model(family: Callable[[Random], Model], rng: Random) -> Model:
    """A model whose stability is beyond the doubt of its reference."""
    for _ in range(20):
        model = family(rng)
        E = model.variables.get("E")
        if E is not None and E.count_nonzero() == E.shape[0] and rng.random() < 0.5:
            model.variables = _rows_scaled(model.variables, 1 / E.diagonal())
            del model.variables["E"]
        model.exponent = model.exponent or monodromy.exponent(model.variables)
        if abs(model.exponent.value) > 1e3 * model.exponent.accuracy:
            return model
    raise RuntimeError(f"the family {family.__name__} gives no model that is clearly stable or unstable")


def _stored(rng: Random, variables: Variables) -> tuple[Variables, str]:
    n, sparse = states(variables), rng.random() < 0.65
    if "E" not in variables and rng.random() < 0.3:
        # Powers of two change no digit, so the references need not know.
        factors = 2.0 ** (rng.integers(-20, 21) + pick(rng, 0, 1) * rng.integers(-2, 3, n))
        variables = _rows_scaled(variables | {"E": sp.identity(n)}, factors)
    stored = dict(variables)
    for key, X in variables.items():
        if key == "At" and sparse:
            stored[key] = np.empty(X.shape[2], object)
            stored[key][:] = [sp.csc_matrix(X[:, :, j]) for j in range(X.shape[2])]
        elif key[0] in "AE":
            stored[key] = sp.csc_matrix(X) if sparse else dense(X)
    return stored, ("sparse" if sparse else "dense") + ("+E" if "E" in variables else "")


def draw(seed: int) -> Draw:
    # Two streams, so that a change to a family leaves the options of its seeds as they were.
    rng = np.random.default_rng([seed, 1])
    model = _clear_model(FAMILIES[seed % len(FAMILIES)], np.random.default_rng([seed, 0]))
    n = states(model.variables)
    solver = pick(rng, "auto", "auto", "direct", "iterative")
    if model.case and n > 1100 and rng.random() < 0.6:
        solver = "iterative"
    ranks = int(rng.choice([1, 2, 3], p=[0.7, 0.23, 0.07]))
    method = pick(rng, "optimal", "optimal", "optimal", "optimal", "irka", "bt")
    order, tolerance = pick(
        rng,
        (None, None),
        (None, float(f"{decades(rng, 1e-4, 0.2):.0e}")),
        (int(rng.integers(1, min(n, 14) + 1)), None),
    )
    order = order and order + (states(model.lasting) if model.lasting else 0)
    stored, storage = (model.variables, "case") if model.case else _stored(rng, model.variables)
    stored, storage = (model.written, "as written") if model.written else (stored, storage)
    return Draw(model, stored, storage, solver, ranks, method, order, tolerance)
