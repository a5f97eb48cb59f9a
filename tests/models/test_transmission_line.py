import numpy as np
import pytest
import scipy.linalg as la
from scipy.integrate import solve_ivp

from ltp_hpc.analysis.floquet.transform import floquet_transform
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.models.transmission_line import PERIOD, circuit, source_voltage, steady_state, transmission_line


def integrated(slope, start, times):
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-10).y.T


def test_the_model_is_the_same_on_every_rank(comm):
    line = transmission_line(comm=comm)
    assert (line.n, line.inputs, line.outputs, line.period) == (60, 1, 1, 1 / 60)
    assert line.A.harmonics > 6 and line.B.harmonics == line.data.C.harmonics == 0
    assert all(np.array_equal(A, line.A(0.001)) for A in comm.allgather(line.A(0.001)))


@pytest.mark.serial
def test_one_section_has_the_impedance_of_the_documented_components():
    s, omega, base = 1234j, 120 * np.pi, 500e3**2 / 1e9
    shunts = 0.003 * omega / s + 0.225 * s / omega + 0.002 + 1 / (1.35 + 0.65 * s / omega)
    transformer = base * (0.004 + 0.12 * s / omega + 1 / shunts)
    impedance = 200 * (0.025 + 0.9e-3 * s) + 1 / (200 * 12.9e-9 * s + 1 / transformer)
    network = circuit(1)
    assert network.c @ la.solve(s * np.eye(6) - network.A, network.b) == pytest.approx(1e3 / impedance, 1e-12)


@pytest.mark.serial
def test_the_steady_state_solves_the_circuit_and_saturates():
    network = circuit()
    x, times = steady_state(network), np.linspace(0, PERIOD, 8)
    states = integrated(lambda t, x: network.slope(x, source_voltage(t, 1.25)), x(0.0).ravel(), times)
    np.testing.assert_allclose(states, x(times)[:, :, 0], atol=1e-6)
    current = np.abs((network.c[None] @ x).coefficients.ravel())
    assert current[3] / current[1] == pytest.approx(0.089, abs=5e-4)


@pytest.mark.serial
def test_the_linearisation_matches_a_small_perturbation_of_the_circuit(comm):
    network, line, size = circuit(), transmission_line(comm=comm), 0.05
    start, times = steady_state(network)(0.0).ravel(), np.linspace(0, PERIOD, 40)

    def u(t):
        return np.exp(-(((t - 0.002) / 0.0005) ** 2))

    def current(kilovolts):
        run = integrated(
            lambda t, x: network.slope(x, source_voltage(t, 1.25) + kilovolts * u(t)), start, times
        )
        return run @ network.c

    def response(A):
        return integrated(lambda t, x: A(t) @ x + line.B.mean[:, 0] * u(t), 0 * start, times) @ line.C(0.0)[0]

    change, frozen = (current(size) - current(-size)) / (2 * size), line.A.mean
    assert la.norm(response(line.A) - change) < 1e-6 * la.norm(change)
    assert la.norm(response(lambda t: frozen) - change) > 0.05 * la.norm(change)  # the periodicity matters


@pytest.mark.serial
def test_the_floquet_form_is_stable_and_keeps_the_resonances(comm):
    line = transmission_line(comm=comm).data
    form = floquet_transform(line)
    assert form.exponents[0].real == pytest.approx(-0.2427, abs=1e-4)
    assert form.residual < 1e-9 and form.condition < 10 and not form.period_doubled
    assert form.system.harmonics < 40
    assert la.eigvals(form.Q).imag.max() == pytest.approx(la.eigvals(line.A.mean).imag.max(), rel=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [{"sections": 0}, {"sections": 2.5}, {"samples": True}, {"overvoltage": -1}, {"overvoltage": "high"}],
)
def test_bad_arguments_are_refused(arguments, comm):
    with pytest.raises(InputError, match=next(iter(arguments))):
        transmission_line(**arguments, comm=comm)


def test_no_steady_state_is_an_error_on_every_rank(comm):
    with pytest.raises(NumericalError, match="lower `overvoltage`"):
        transmission_line(overvoltage=10, comm=comm)
