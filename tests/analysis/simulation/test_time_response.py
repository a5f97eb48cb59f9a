import numpy as np
import pytest
from stepping_systems import by_rows, from_terms, integrated, random_system

from ltp_hpc import models
from ltp_hpc.analysis.simulation.signals import as_signal
from ltp_hpc.analysis.simulation.time_response import default_grid, simulate
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse, wrap


def lag(rate=1.0):
    return LTPSystem(np.array([[-rate]]), np.ones((1, 1)), np.ones((1, 1)))


def two_tones(t):
    return np.array([np.sin(3 * t), np.cos(t)])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("kind", ["dense", "mass"])
@pytest.mark.parametrize(("scheme", "order"), [("sdirk2", 2), ("backward-euler", 1)])
def test_schemes_converge_at_their_order(comm, kind, periodic, scheme, order):
    system, data = random_system(comm, kind, periodic=periodic)
    runs = [simulate(system, two_tones, until=1, step=1 / steps, scheme=scheme) for steps in (16, 32)]
    outputs, state = integrated(data, system.D, two_tones, runs[0].times)
    errors = [np.abs(run.outputs[:: j + 1] - outputs).max() for j, run in enumerate(runs)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    rows = slice(None) if kind == "dense" else system.data.layout.rows
    assert runs[1].final_state == pytest.approx(state[rows], abs=2 * errors[1])


def test_factorisations_are_reused_over_periods(comm):
    (small, _), (rows, _) = (random_system(comm, kind, n=2) for kind in ("dense", "rows"))
    assert np.abs(simulate(small - rows, "sine:2", until=6, step=0.25).outputs).max() < 1e-9


@pytest.mark.parametrize(
    "pulse", ["pulse:0.3:2", lambda t: 2.0 * (t < 0.3), ([0, 0.3, 0.3, 1], [2, 2, 0, 0])], ids=type
)
def test_a_jump_on_the_grid_keeps_the_order(pulse):
    exact = 2 * (1 - np.exp(-0.3)) * np.exp(-0.7)
    errors = [simulate(lag(), pulse, until=1, step=h).outputs[-1, 0] - exact for h in (0.05, 0.025)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_stiff_modes_do_not_ring():
    assert simulate(lag(1e9), until=3, step=1).outputs[1:, 0] == pytest.approx(1e-9, rel=1e-7)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_distributed_grid_matches_its_dense_form(comm, solver):
    full = models.stirred2d(grid=8)
    rows = wrap(as_sparse(full), comm)
    runs = [simulate(X, until=0.1, step=0.02, solver=solver) for X in (rows, wrap(as_dense(full), comm))]
    assert runs[0].outputs == pytest.approx(runs[1].outputs, rel=1e-8)


def test_the_frozen_matrix_serves_where_the_mean_cannot(comm):
    A = from_terms([np.diag([1.0, -1.0]), -2 * np.eye(2), np.zeros((2, 2))], 1.0)  # I - mean is singular
    data = DenseSystem(A, from_terms([np.ones((2, 1))], 1.0), from_terms([np.eye(2)], 1.0))
    run = simulate(by_rows(data, comm), until=2, step=1, scheme="backward-euler")
    assert run.outputs[-1] == pytest.approx([1 / 2 + 1 / 4, 1 / 4 + 1 / 16])


@pytest.mark.parametrize("distributed", [False, True])
def test_overflow_is_an_error(comm, distributed):
    system = by_rows(as_dense(lag(-0.9999)), comm) if distributed else lag(-0.9999)
    with pytest.raises(NumericalError, match="overflows"):
        simulate(system, until=200, step=1, scheme="backward-euler")


def test_an_error_of_the_input_on_one_rank_ends_all(comm):
    with pytest.raises(InputError, match="ZeroDivisionError"):
        simulate(lag(), lambda t: 1 / (comm.size - 1 - comm.rank), until=1)


def test_default_grids(comm):
    system, _ = random_system(comm, "dense")
    assert default_grid(system) == pytest.approx((8, 0.01))
    assert default_grid(system, "sine:100").step <= 2 * np.pi / 100 / 200
    assert 0.123 / default_grid(system, "pulse:0.123").step == pytest.approx(20)
    assert default_grid(system, ([0, 3], [0, 1])).until == pytest.approx(3)
    assert default_grid(system, until=1, step=0.3) == pytest.approx((1.2, 0.3))
    for slow in (lag(0.01), by_rows(as_dense(lag(0.01)), comm)):
        assert default_grid(slow).until == pytest.approx(600)


def test_named_inputs_and_tables(comm):
    times = np.array([0.0, 0.5, 2.0])
    assert as_signal("step:-2", 2)(times, comm) == pytest.approx(np.full((3, 2), -2))
    assert as_signal("Sine: 3 :2", 1)(times, comm)[:, 0] == pytest.approx(2 * np.sin(3 * times))
    assert as_signal("pulse", 1)(times, comm)[:, 0] == pytest.approx([1, 1, 0])
    assert as_signal(([0, 1], [[0, 2], [4, 0]]), 2)(times, comm).tolist() == [[0, 2], [2, 1], [4, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"input": "sin"}, "did you mean 'sine'"),
        ({"input": "sine:2*pi"}, "plain numbers"),
        ({"input": "step:1:2"}, "plain numbers"),
        ({"input": "step:nan"}, "plain numbers"),
        ({"input": "pulse:0"}, "positive"),
        ({"input": 3.0}, "function of t"),
        ({"input": ([1, 0], [0, 1])}, "must rise"),
        ({"input": ([0, 1], [0, 1, 2])}, "shape"),
        ({"input": lambda t: [1, 2]}, "2 values"),
        ({"input": lambda t: 1j}, "real numbers"),
        ({"input": lambda t: np.nan}, "NaN"),
        ({"until": -1}, "positive"),
        ({"until": 1, "step": 1e-15}, "steps"),
        ({"scheme": "euler"}, "no scheme"),
        ({"solver": "lu"}, "no solver"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(lag(), **arguments)
