"""Models of the whole state, against dense computations."""

from pathlib import Path
from xml.etree import ElementTree

import independent
import numpy as np
import pytest
import scipy.linalg as la
import small_systems
from mpi4py import MPI
from thermal_cases import PULSED, plate, rows

import ltp_hpc as ltp
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.field import Field
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import as_dense

TIMING = {"until": 1.0, "step": 0.005}


def true_field_error(full, model):
    """With the state, times a factor of E, as the output of both."""
    E = getattr(full.data, "E", None)
    root = np.eye(full.n) if E is None else la.cholesky(rows(full, E))
    lifting = rows(full, model.field.basis.astype(float)) @ model.field.mixing
    first, second = (
        DenseSystem(data.A, data.B, PeriodicMatrix.constant(C, data.period))
        for data, C in ((as_dense(full), root), (model.data, root @ lifting))
    )

    def norm(system):
        if system.A.harmonics:
            return small_systems.integrated_norm(system)
        B = system.B.lift()
        gramian = la.solve_continuous_lyapunov(system.Q, -B @ B.T)
        return np.sqrt(np.trace(system.C.mean @ gramian @ system.C.mean.T))

    return norm(first - second) / norm(first)


@pytest.mark.parametrize(
    ("kind", "keys", "tolerance"),
    [
        ("grid", {}, 1e-3),
        ("mesh", {}, 1e-2),
        ("grid", {"velocity": [4.0, 1.0]}, 1e-2),
        ("grid", {"walls": PULSED, "cells": 3, "diffusivity": 0.2}, 5e-2),
    ],
)
def test_the_fields_error_is_the_true_one(comm, kind, keys, tolerance):
    full = plate(kind, comm, **keys)
    model, report = (result := ltp.reduce(full, tolerance=tolerance, with_field=True)).model, result.report
    error = true_field_error(full, model)
    assert abs(report.field_error - error) <= report.field_uncertainty + 1e-6 * error
    assert tolerance / 3 < error <= tolerance and report.relative_error <= tolerance
    assert model.n == report.order == report.output_order + report.field_order
    assert ltp.h2_norm(full - model) == pytest.approx(report.h2_error, rel=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_model_of_matrices_shares_its_order_with_the_field(comm, seed):
    full = independent.random_system(seed, n=30, sparse=bool(seed % 2), comm=comm)
    result = ltp.reduce(full, 24, method="bt", with_field=True)
    error = true_field_error(full, result.model)
    assert result.model.n <= 24
    assert abs(result.report.field_error - error) <= result.report.field_uncertainty + 1e-6 * error


@pytest.mark.parametrize(("kind", "suffix"), [("grid", ".npz"), ("mesh", ".mat"), ("mesh", ".petsc")])
def test_the_file_alone_gives_the_hot_spot(comm, folder, kind, suffix):
    full = plate(kind, comm, ambient=20.0, initial=20.5)
    ltp.save(ltp.reduce(full, tolerance=1e-3, with_field=True).model, folder / f"small{suffix}")
    true, run = (
        ltp.simulate(x, "step:10", peak=True, **TIMING) for x in (full, ltp.load(folder / f"small{suffix}"))
    )
    np.testing.assert_allclose(run.peak, true.peak, atol=5e-3 * (true.peak.max() - 20))
    assert run.hot_spot.place == pytest.approx(true.hot_spot.place) and true.peak[0] == 20.5
    assert true.peak[-1] == pytest.approx(20 + rows(full, true.final_state).max())


@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_a_series_for_paraview(comm, folder, kind):
    import meshio

    full = plate(kind, comm, ambient=20.0)
    for model in (full, ltp.reduce(full, tolerance=1e-2, with_field=True).model):
        run = ltp.simulate(model, peak=True, field=folder / "a & b.pvd", frames=5, **TIMING)
        frames = list(ElementTree.parse(folder / "a & b.pvd").iter("DataSet"))
        assert [float(frame.get("timestep")) for frame in frames] == [0, 0.25, 0.5, 0.75, 1]
        fields = [meshio.read(folder / frame.get("file")).point_data["temperature"] for frame in frames]
        np.testing.assert_allclose(np.max(fields, axis=1), run.peak[::50], rtol=1e-6)
        assert np.min(fields) == pytest.approx(20, abs=1e-2)
        comm.Barrier()


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(5))
def test_the_search_for_the_peak_passes_over_no_row(seed):
    rng = np.random.default_rng(seed)
    basis, mixing = rng.standard_normal((9000, 5)).astype(np.float32), rng.standard_normal((5, 7))
    offset, states = seed % 2 * rng.standard_normal(9000), np.cumsum(rng.standard_normal((7, 50)), axis=1)
    peaks = Field(Layout.serial(9000), offset, basis, mixing).peaks(states)
    np.testing.assert_allclose(peaks, (offset[:, None] + basis @ mixing @ states).max(axis=0), rtol=1e-5)


def test_a_model_with_no_field_has_no_peak(comm):
    with pytest.raises(ltp.InputError, match="--with-field"):
        ltp.simulate(ltp.reduce(plate("grid", comm), 3, method="bt").model, peak=True)


def test_a_file_of_version_2_opens_whole(comm):
    model = ltp.load(Path(__file__).parents[1] / "formats" / "model-v2.npz", comm=comm)
    full = plate("mesh", MPI.COMM_SELF, cells=4, ambient=20.0, initial=25.0)
    run, true = (ltp.simulate(x, "step:10", peak=True, initial=21.0, **TIMING) for x in (model, full))
    np.testing.assert_allclose(run.peak, true.peak, atol=0.05)
    np.testing.assert_allclose(run.outputs, true.outputs, atol=0.05)
    assert (model.input_names, model.output_names) == (("laser",), ("near", "far"))
