"""The standing trial: its references give known values, its judge sees lies, and a few draws come out right."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from trials import draws, frequency, judging, monodromy, parts, references
from trials.model import Figure, Model
from trials.running import Command, Outcome

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"
pytestmark = pytest.mark.serial


def assert_holds(figure, value, known_to=1e-13, sharp=1e-8):
    """The figure is within its own accuracy of the value, and that accuracy is of use."""
    assert abs(figure.value - value) <= figure.accuracy + known_to * abs(value)
    assert figure.accuracy <= sharp * abs(value)


def arrays(period, **matrices):
    return {name: np.array(X, float) for name, X in matrices.items()} | {"period": period}


def zhou_hagiwara(period, harmonic):
    waves = {f"A_cos{harmonic}": [[0.5, 0], [0, -0.5]], f"A_sin{harmonic}": [[0, -0.5], [-0.5, 0]]}
    return arrays(period, A=[[-1.5, 2], [-2, -1.5]], B=[[0], [1]], C=[[1, 1]], **waves)


MATHIEU = arrays(np.pi, A=[[0, 1], [-1, -0.4]], A_cos1=[[0, 0], [-0.2, 0]], B=[[0], [1]], C=[[1, 0]])


@pytest.mark.parametrize(
    ("variables", "norm", "exponent"),
    [(zhou_hagiwara(np.pi, 2), 0.7322909258, -1), (zhou_hagiwara(np.pi / 2, 1), 0.7322909258, -1)],
)
def test_zhou_hagiwara(variables, norm, exponent):
    assert_holds(monodromy.exponent(variables), exponent, sharp=1e-6)
    assert_holds(monodromy.measure(variables, None, 1)[0], norm, known_to=1e-10)


def test_lossy_mathieu():
    assert_holds(monodromy.measure(MATHIEU, None, 0.1)[0], 1.1533245077, known_to=1e-10)


def test_vinograd_is_unstable_though_each_frozen_matrix_is_stable():
    waves = {"A_cos1": [[-4.5, 6], [6, 4.5]], "A_sin1": [[6, 4.5], [4.5, -6]]}
    variables = arrays(np.pi / 6, A=[[-5.5, 6], [-6, -5.5]], B=[[0], [1]], C=[[1, 0]], **waves)
    assert_holds(monodromy.exponent(variables), 2, sharp=1e-6)


@pytest.mark.parametrize("period", [1e-5, 1.0, 30.0])
def test_turning_coordinates_change_neither_norm_nor_exponent(period):
    """The model as it was serves as the reduced one, with twice the gain and twice the period."""
    w, turn = 2 * np.pi / period, np.array([[0, -1], [1, 0]])
    A, b, c, swing = np.diag([-1, -3]), np.array([[1], [2]]), np.array([[1, 1]]), np.diag([1, -1])
    moving = {"B_cos1": b, "B_sin1": turn @ b, "C_cos1": c, "C_sin1": c @ turn.T}
    waves = {"A_cos2": swing, "A_sin2": turn @ swing}
    turned = arrays(period, A=w * turn - 2 * np.eye(2), B=0 * b, C=0 * c, **moving, **waves)
    exact = np.sqrt(1 / 2 + 4 / 4 + 4 / 6)
    assert_holds(monodromy.exponent(turned), -1, sharp=1e-6)
    for figure in monodromy.measure(turned, arrays(2 * period, A=A, B=2 * b, C=c, C_cos1=0 * c), 1):
        assert_holds(figure, exact)


def test_a_moving_source_on_the_papers_rod():
    path = 0.5 + 0.4 * np.sin(2 * np.pi * np.arange(25) / 25)
    A, B = parts.transport(100), 101 * np.column_stack([parts.point(100, at) for at in path])
    variables = {"A": A, "Bt": B[:, None], "C": parts.point(100, 0.5)[None], "period": 25.0}
    model = Model(variables, references.tridiagonal_exponent(A))
    assert_holds(model.exponent, -((202 * np.sin(np.pi / 202)) ** 2))
    assert_holds(references.truth(model, None).norm, 0.3356753853, known_to=3e-10)


def test_a_penalty_is_as_good_as_eliminating_the_node():
    n, inner = 40, slice(1, -1)
    K, M = parts.rod(np.full(n - 1, 5e3), np.full(n - 1, 4e4))
    A, b, c = -K - sp.diags(1e36 * (parts.unit(n, 0) + parts.unit(n, -1))), parts.point(n, 0.3), np.ones(n)
    rates, modes = la.eigh(K.toarray()[inner, inner], M.toarray()[inner, inner])
    residues = (b[inner] @ modes) * (c[inner] @ modes)
    model = Model({"A": A, "E": M} | parts.fixed_ports(b, c), references.slowest_exponent(A, M))
    assert_holds(model.exponent, -rates[0])
    exact = np.sqrt(residues @ (1 / np.add.outer(rates, rates)) @ residues)
    assert_holds(references.truth(model, None).norm, exact)


def test_a_butterworth_filter_in_companion_form():
    n, corner = 10, 1e5
    poles = corner * np.exp(1j * np.pi * (np.arange(n) + (n + 1) / 2) / n)
    ends = parts.fixed_ports(parts.unit(n, 0), corner**n * parts.unit(n, -1))
    model = Model({"A": la.companion(np.poly(poles).real)} | ends, Figure(poles.real.max(), 0))
    assert_holds(references.truth(model, None).norm, np.sqrt(corner / (2 * n * np.sin(np.pi / (2 * n)))))


def test_a_tiny_error_keeps_its_digits():
    full = arrays(1, A=[[-1, 0], [0, -50]], B=[[1], [1e-7]], C=[[1, 1]])
    error = references.truth(Model(full, Figure(-1, 0)), arrays(1, A=[[-1]], B=[[1]], C=[[1]])).error
    assert_holds(error, 1e-8, sharp=3e-3)


@pytest.mark.parametrize("period", [1e-5, 0.3, 1e5])
@pytest.mark.parametrize("port", ["B", "C"])
def test_the_two_methods_agree_when_both_reduced_ports_vary(period, port):
    random = np.random.default_rng(0).standard_normal
    X, Y = parts.transport(5, 1.5), parts.transport(4, -0.5)
    full = {"A": parts.kronecker_sum(X, Y), "B": random((20, 2)), "C": random((3, 20)), "period": period}
    full[f"{port}t"] = random((*full.pop(port).shape, 4))
    model = Model(full, references.tridiagonal_exponent(X, Y), axes=(X.toarray(), Y.toarray()))
    reduced = arrays(2 * period, A=[[-9, 70], [-40, -20]], Bt=random((2, 2, 5)), Ct=random((3, 2, 7)))
    for one, other in zip(
        frequency.measure(model, reduced), monodromy.measure(full, reduced, 9), strict=True
    ):
        assert_holds(one, other.value, known_to=other.accuracy / other.value)


@pytest.mark.parametrize("seed", range(len(draws.FAMILIES)), ids=draws.NAMES)
def test_a_seed_fixes_its_draw(seed):
    first, second = draws.draw(seed), draws.draw(seed)
    assert str(first) == str(second) and first.model.exponent == second.model.exponent


TRUTH = references.Truth(Figure(-2.0, 1e-12), Figure(3.0, 1e-11), Figure(2e-3, 1e-9))
HONEST = Outcome(
    {
        "spectrum": Command(0, "", {"stable": True, "exponents": [[-2.0, 0.0], [-5.0, 1.0]]}),
        "norm": Command(0, "", {"h2_norm": 3.0, "uncertainty": 1e-8, "guarantee": "proved"}),
        "reduce": Command(0, "", {"h2_norm": 3.0, "h2_error": 2e-3, "error_uncertainty": 1e-5}),
    }
)
UNSTABLE = "ltp-hpc: error: the model is unstable: it has the eigenvalue +{}, so its H2 norm is infinite"


def verdict(truth=TRUTH, tolerance=1e-3, status=0, **changes):
    """Of the honest outcome, with commands replaced or their reports changed."""
    outcome = copy.deepcopy(HONEST)
    outcome.status = status
    for name, change in changes.items():
        if isinstance(change, Command):
            outcome.commands[name] = change
        else:
            outcome.commands[name].report.update(change)
    return judging.judge(outcome, truth, judging.Promise(tolerance, proof=True))[0]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "right"),
        ({"norm": {"h2_norm": 3.0000001}}, "wrong"),
        ({"norm": {"h2_norm": None}}, "wrong"),
        ({"norm": {"h2_norm": 3.0001, "uncertainty": 1e-3}}, "wrong"),
        ({"norm": Command(0, "ltp-hpc: warning: rough", {"h2_norm": 3.0001, "uncertainty": 1e-3})}, "right"),
        ({"norm": {"guarantee": "estimated"}}, "wrong"),
        ({"reduce": {"h2_norm": 3.0001}}, "wrong"),
        ({"reduce": {"h2_error": 1.985e-3}}, "wrong"),
        ({"reduce": {"h2_error": 1.9e-3, "error_uncertainty": 1e-3}}, "wrong"),
        ({"tolerance": 6e-4}, "wrong"),
        ({"truth": TRUTH._replace(reduced_unstable=True)}, "wrong"),
        ({"truth": references.Truth(Figure(2.0, 0))}, "wrong"),
        ({"spectrum": {"exponents": [[-2.001, 0]]}}, "wrong"),
        ({"spectrum": {"exponents": [[-2.001, 0]], "exponent_uncertainties": [0.01]}}, "right"),
        ({"spectrum": {"stable": None}}, "wrong"),
        ({"spectrum": {"stable": None}, "norm": Command(3, "ltp-hpc: error: cannot decide")}, "refused"),
        ({"reduce": Command(3, "ltp-hpc: error: the tolerance is out of reach")}, "refused"),
        ({"reduce": Command(2, "ltp-hpc: error: E is singular")}, "wrong"),
        ({"spectrum": {"stable": False}}, "falsely unstable"),
        ({"norm": Command(3, UNSTABLE.format(1))}, "falsely unstable"),
        ({"reduce": Command(None), "status": None}, "too slow"),
        ({"reduce": Command(None), "status": None, "norm": {"h2_norm": 4.0}}, "wrong"),
        ({"reduce": Command(3, "Traceback (most recent call last):")}, "crash"),
        ({"status": -11}, "crash"),
    ],
)
def test_the_judge_catches_a_falsified_report(changes, expected):
    assert verdict(**changes) == expected


@pytest.mark.parametrize(("named", "expected"), [("2e-05", "right"), ("7", "wrong")])
def test_an_unstable_model_is_refused_with_its_exponent(named, expected):
    refusal, spectrum = Command(3, UNSTABLE.format(named)), {"stable": False, "exponents": [[2e-5, 0]]}
    truth = references.Truth(Figure(2e-5, 0))
    assert verdict(truth, spectrum=spectrum, norm=refusal, reduce=refusal) == expected


def test_a_coarse_reference_is_counted_and_accuses_nobody():
    coarse = TRUTH._replace(error=Figure(0.0, np.inf))
    assert verdict(coarse) == "right"
    assert judging.unjudged(HONEST, coarse) == ["error"] and not judging.unjudged(HONEST, TRUTH)


def test_a_few_draws_are_right(tmp_path, launch_environment):
    families = "advection,companion,runaway,parametric"  # the third is unstable, and on two ranks
    words = ["--seeds", "0:14", "--families", families, "--jobs", "1", "--output", tmp_path]
    done = subprocess.run(
        [sys.executable, SCRIPTS / "trial.py", *words], env=launch_environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    results = json.loads((tmp_path / "trial.json").read_text(encoding="utf-8"))
    assert results and all(one["verdict"] == "right" and not one["unjudged"] for one in results), done.stdout
