import independent
import numpy as np
import pytest
import scipy.sparse as sp
import small_systems

import ltp_hpc as ltp

serial = pytest.mark.serial


@serial
@pytest.mark.parametrize("seed", range(3))
def test_the_formulas_agree_with_each_other_and_with_quadrature(seed):
    sizes = {"inputs": 1 + seed, "outputs": 2}
    first = independent.random_system(seed, n=6, harmonics=(2, 1), **sizes)
    second = independent.random_system(seed + 10, period=4.0, n=4, harmonics=(seed, 3), **sizes)
    norm, product = independent.norm(first), independent.inner_product(first, second)
    assert ltp.h2_norm(first) == pytest.approx(norm, rel=1e-9)
    for method in ("zhou-hagiwara", "subsystems", "residues"):
        assert ltp.h2_norm(first, method=method) == pytest.approx(norm, rel=1e-9)
        assert ltp.h2_inner_product(first, second, method=method) == pytest.approx(product, rel=1e-9)


@serial
def test_residues_need_only_a_diagonalisable_matrix():
    _, B, C = independent.random_matrices(0, n=2)
    coinciding = ltp.LTPSystem([[-1.0, 0.5], [-0.5, -1.0]], B, C, period=2 * np.pi)  # poles -1 ± iω/2
    assert ltp.h2_norm(coinciding, method="residues") == pytest.approx(independent.norm(coinciding), rel=1e-9)
    with pytest.raises(ltp.NumericalError, match="diagonalisable"):
        ltp.h2_norm(ltp.LTPSystem([[-1.0, 1.0], [0.0, -1.0]], B, C, period=1.0), method="residues")


@pytest.mark.parametrize("harmonics", [(2, 1), (0, 2), (1, 0)])
def test_adi_gives_the_true_norm_with_several_inputs_and_outputs(harmonics):
    system = independent.random_system(3, sparse=True, inputs=2, outputs=3, harmonics=harmonics)
    assert ltp.h2_norm(system, solver="direct") == pytest.approx(independent.norm(system), rel=1e-7)


@serial
@pytest.mark.parametrize(
    ("name", "grid", "velocity", "norm"),
    [
        ("heat1d", 2500, None, 0.3648888862),
        ("heat2d", 128, None, 0.1409324064),
        ("heat3d", 24, None, 0.2143122810),
        ("scanner2d", 12, None, 0.1277036746),
        ("scanner2d", 128, (40, 20), 0.2337016917),
    ],
)
def test_norms_of_the_grid_models(name, grid, velocity, norm):
    assert ltp.h2_norm(getattr(ltp.models, name)(grid=grid, samples=25, velocity=velocity)) == pytest.approx(
        norm, rel=1e-7
    )


def test_the_default_heat_model_has_the_norm_of_the_equation():
    assert ltp.h2_norm(ltp.models.heat1d()) == pytest.approx(0.3312899, rel=1e-3)


@serial
@pytest.mark.parametrize(
    ("path", "modulate", "norm"),
    [
        ("slicot/iss.mat", None, 0.010057232710645),
        ("slicot/iss.mat", 1.0, 0.009465353136361),
        ("slicot/iss.mat", 10.0, 0.009562144779603),
        ("slicot/CDplayer.mat", None, 1102128.906953),
        ("slicot/build.mat", None, 0.004530060517918),
        ("slicot/pde.mat", None, 120.0740803703),
        ("rail/rail_1357.mat", None, 0.004575693044877),
        ("matrixmarket/rail_1357", None, 0.004575693044877),
    ],
)
def test_norms_of_the_public_models(data, path, modulate, norm):
    assert ltp.h2_norm(ltp.load(data / path, modulate=modulate)) == pytest.approx(norm, rel=1e-8)


def test_penzls_example():
    assert ltp.h2_norm(independent.penzl()) == pytest.approx(182.661174866, rel=1e-8)


@serial
def test_many_lightly_damped_modes_fall_back_to_dense_matrices(data, caplog):
    system = ltp.load(data / "slicot/CDplayer.mat")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ltp_hpc.systems.route._FEWEST_STEPS", 10)
        assert ltp.h2_norm(system, solver="direct") == pytest.approx(1102128.906953, rel=1e-9)
    assert "going on with dense matrices" in caplog.text


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("size", [1e-3, 1e-8])
def test_a_small_distance_does_not_drown_in_cancellation(solver, size):
    Q, B, C = independent.random_matrices(4, n=6)
    change = np.random.default_rng(0).standard_normal(B.shape)
    first, second, exact = (ltp.LTPSystem(Q, X, C, period=2.0) for X in (B, B + size * change, size * change))
    assert ltp.h2_norm(first - second, solver=solver) == pytest.approx(independent.norm(exact), rel=5e-3)


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("kind", ["smooth", "shuffled", "mass", "diagonal"])
def test_states_scaled_over_twelve_decades(solver, kind):
    n, rng = 30, np.random.default_rng(1)
    A = (
        sp.diags([4.0, -9.0, 4.0], [-1, 0, 1], (n, n))
        if kind != "diagonal"
        else sp.diags(-np.arange(1.0, n + 1))
    )
    B, C = rng.standard_normal((n, 1, 3)), rng.standard_normal((1, n, 3))
    d = np.logspace(-6, 6, n) if kind == "smooth" else rng.permutation(np.logspace(-6, 6, n))
    left, E = (d, sp.diags(d * d)) if kind == "mass" else (1 / d, None)
    scaled = ltp.LTPSystem(
        sp.diags(left) @ A @ sp.diags(d), left[:, None, None] * B, C * d[:, None], E=E, period=1.0
    )
    assert ltp.h2_norm(scaled, solver=solver) == pytest.approx(
        ltp.h2_norm(ltp.LTPSystem(A, B, C, period=1.0)), rel=1e-7
    )


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("turning", [0.0, 30.0])
def test_a_weakly_coupled_pole_near_the_axis_counts(solver, turning):
    A = sp.block_diag([sp.diags(-np.arange(1.0, 41)), np.array([[-1e-8, turning], [-turning, -1e-8]])])
    B, C = np.r_[np.ones(40), 1e-4, 0.0], np.r_[np.ones(40), 1.0, 0.0]
    rates = np.arange(1.0, 41)
    exact = (1 / np.add.outer(rates, rates)).sum() + (0.25 if turning else 0.5)
    exact += 2e-4 * (rates / (rates**2 + turning**2)).sum()
    assert ltp.h2_norm(ltp.LTPSystem(A, B, C), solver=solver) == pytest.approx(np.sqrt(exact), rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_an_unstable_model_has_no_norm_even_if_nothing_reaches_the_mode(solver):
    system = ltp.LTPSystem(sp.diags(np.r_[-np.arange(1.0, 30), 0.5]), np.r_[np.ones(29), 0.0], np.ones(30))
    with pytest.raises(ltp.UnstableError, match=r"eigenvalue \+0.5"):
        ltp.h2_norm(system, solver=solver)


def test_the_feedthrough_is_left_out_with_a_note(comm, caplog):
    assert ltp.h2_norm(ltp.LTPSystem([[-2.0]], [[1.0]], [[1.0]], [[3.0]])) == pytest.approx(0.5)
    assert ("D is left out" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize("solver", ["direct", pytest.param("iterative", marks=serial)])
def test_harmonic_balance_agrees_with_the_floquet_transform(solver):
    A, B, C, E = independent.periodic_state_matrices(0)
    system = ltp.LTPSystem(A, B, C, E=E, period=1.0)
    assert ltp.h2_norm(system, solver=solver) == pytest.approx(ltp.h2_norm(system), rel=1e-6)


def test_the_norm_of_the_stirred_plate():
    assert ltp.h2_norm(ltp.models.stirred2d(grid=12)) == pytest.approx(0.23886548, rel=1e-7)


@serial
def test_a_doubled_period_still_gives_the_right_distance():
    system = small_systems.zhou_hagiwara(0.0, np.pi / 2)
    transformed, form = ltp.floquet(system)
    assert form.period_doubled and ltp.h2_norm(system) == pytest.approx(0.7322909258, rel=1e-9)
    assert ltp.h2_norm(system - transformed) < 1e-9
    found = [ltp.response(each, [0.3, 2.0], period=system.period).values for each in (system, transformed)]
    np.testing.assert_allclose(*found, atol=1e-9)


@serial
def test_a_periodic_matrix_that_is_unstable_is_refused_with_its_exponent():
    with pytest.raises(ltp.UnstableError, match=r"Floquet exponent \+2"):
        ltp.h2_norm(small_systems.vinograd())


def test_a_norm_far_below_the_lifted_one():
    # Source and sensor circle half a turn apart on a ring that forgets quickly: only in the lift do they meet.
    n, angles = 24, 2 * np.pi * np.arange(24) / 24
    A = sp.diags([1.0, 1.0, -2.5, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n)) * 200
    bump = np.cos((angles[:, None] - 2 * np.pi * np.arange(17) / 17) / 2) ** 16
    system = ltp.LTPSystem(A, ltp.Samples(bump), ltp.Samples(np.roll(bump, n // 2, axis=0)), period=1.0)
    assert ltp.h2_norm(system, solver="direct") == pytest.approx(independent.norm(system), rel=1e-6)
