import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from ltp_hpc.errors import UnstableError
from ltp_hpc.linalg.eigen.probe import probe_stability
from ltp_hpc.linalg.eigen.rightmost import rightmost_eigenvalues
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.linalg.solvers.rates import Rates


def pencil_of(A, comm, E=None, solver="auto"):
    layout = Layout.even(A.shape[0], comm)
    return SparsePencil(
        layout, A.tocsr()[layout.rows], None if E is None else E.tocsr()[layout.rows], solver=solver
    )


def check_stability(pencil):
    return probe_stability(pencil, Rates.of(pencil), 300)


def line(size, velocity=0.0):
    return sp.diags([1 + velocity, -2, 1 - velocity], [-1, 0, 1], (size, size)) * (size + 1) ** 2


def with_modes(*poles):
    modes = [np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]) for pole in poles]
    return sp.block_diag([line(300), *modes])


def assert_same_spectrum(found, exact):
    found, uncertainties = found
    assert (np.abs(found[:, None] - exact).min(axis=1) <= uncertainties + 1e-12 * np.abs(exact).max()).all()
    exact = exact[np.argsort(-exact.real)][: len(found)]
    np.testing.assert_allclose(found.real, exact.real, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(np.sort(np.abs(found.imag)), np.sort(np.abs(exact.imag)), rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_repeated_eigenvalues_of_a_cube(comm, solver):
    modes = la.eigvalsh(line(7).toarray())
    exact = (modes[:, None, None] + modes[:, None] + modes).ravel()
    with pencil_of(sp.kronsum(sp.kronsum(line(7), line(7)), line(7)), comm, solver=solver) as pencil:
        assert_same_spectrum(rightmost_eigenvalues(pencil, 10), exact + 0j)


def test_a_nonsymmetric_pencil_with_a_mass_matrix(comm):
    A = sp.kronsum(line(14, 0.2), line(14, 0.2))
    E = sp.diags([0.1, 1.0, 0.15], [-14, 0, 14], A.shape)
    with pencil_of(A, comm, E) as pencil:
        assert_same_spectrum(rightmost_eigenvalues(pencil, 4), la.eigvals(A.toarray(), E.toarray()))


def test_lightly_damped_and_repeated_modes_far_from_the_origin(comm):
    A = with_modes(-0.01 + 3e4j, -0.5 + 900j, -0.5 + 900j, -20 + 5j)
    with pencil_of(A, comm) as pencil:
        assert_same_spectrum(rightmost_eigenvalues(pencil, 7), la.eigvals(A.toarray()))
        assert check_stability(pencil).slowest.real < 1


@pytest.mark.parametrize(
    ("A", "culprit"),
    [
        (with_modes(1e-3 + 2e4j), 1e-3 + 2e4j),
        (with_modes(700j), 700j),
        (sp.block_diag([line(300), [[5e3]]]), 5e3),
        (sp.block_diag([line(300), [[0.25]]]), 0.25),
        (line(300) + sp.diags([np.r_[1.0, np.zeros(298), 1.0] * 301**2], [0]), 0.0),
        (sp.block_diag([line(300, 0.01), [[0.0]]]), 0.0),
    ],
    ids=["flutter", "undamped", "far", "near", "insulated", "integrator"],
)
def test_an_unstable_pencil_is_refused_with_its_eigenvalue(comm, A, culprit):
    with pencil_of(A, comm) as pencil, pytest.raises(UnstableError) as refusal:
        check_stability(pencil)
    assert refusal.value.exponent == pytest.approx(culprit, abs=1e-6)


@pytest.mark.parametrize("velocity", [0.0, 0.01])
def test_a_pole_very_near_the_axis_is_stable(comm, velocity):
    with pencil_of(sp.block_diag([line(100, velocity), [[-1e-8]]]), comm) as pencil:
        assert check_stability(pencil).slowest == pytest.approx(1e-8, rel=0.1)


def test_every_copy_is_found_when_the_last_wanted_is_repeated_too(comm):
    with pencil_of(sp.kron(sp.identity(6), line(40)), comm) as pencil:
        assert_same_spectrum(
            rightmost_eigenvalues(pencil, 7), np.repeat(la.eigvalsh(line(40).toarray()), 6) + 0j
        )
