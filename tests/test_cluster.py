"""What differs on a cluster, emulated on one machine."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import ltp_hpc as ltp
from ltp_hpc.cli.main import run_words
from ltp_hpc.io import shared_file
from ltp_hpc.linalg import memory
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.linalg.petsc import SolveFailure, default_options, has_package
from ltp_hpc.linalg.solvers import iterative, mumps
from ltp_hpc.linalg.solvers.inertia import PREFIX, negative_eigenvalues
from ltp_hpc.systems.operators import mean_pencil

BATCH = {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = BATCH | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0"}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("variables", "cure"),
    [
        (STEP, "--mpi=pmix"),
        (BATCH | {"SLURM_PROCID": "2"}, "--mpi=pmix"),
        ({"PMI_SIZE": "2"}, "mpiexec of the MPI"),
        (BATCH, None),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "1"}, None),
    ],
)
def test_lone_ranks_are_noticed(comm, monkeypatch, capsys, variables, cure):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert run_words(["norm", "heat1d", "--grid", "5", "--quiet"], comm) == 0
    said = capsys.readouterr().err
    assert cure in said if cure else "runs alone" not in said
    assert run_words(["doctor"], comm) == (3 if cure else 0)


def test_ranks_write_one_file_in_unaligned_pieces(comm, folder, monkeypatch):
    monkeypatch.setattr(shared_file, "_BYTES_AT_A_TIME", 40)
    (deep := folder / ("a:b" + "c" * 200) / ("d" * 200)).mkdir(parents=True, exist_ok=True)
    rows, kind = np.arange(1001.0)[Layout.even(1001, comm).rows], np.dtype(">f8")
    shared_file.write_pieces(deep / "file", [(3 + 8 * int(rows[0]), rows, kind)], comm)
    np.testing.assert_array_equal(np.fromfile(deep / "file", kind, offset=3), np.arange(1001))


def test_no_rows_travel_in_one_pickle(comm):
    class NoPickles(MPI.Intracomm):
        gather = scatter = alltoall = None

    layout, rng = Layout.even(50, NoPickles(comm)), np.random.default_rng(0)
    whole, triplets = rng.random((50, 4)), rng.integers(0, 50, (2, 300))
    own = layout.scatter(whole if comm.rank == 0 else None)
    assert (own == whole[layout.rows]).all()
    found = layout.gather(own)
    assert found is None if comm.rank else (found == whole).all()
    np.testing.assert_allclose((found := layout.triangle(own)).T @ found, whole.T @ whole)
    summed = layout.assemble(*triplets[:, comm.rank :: comm.size], np.ones(300)[comm.rank :: comm.size], 50)
    assert (summed != sp.csr_matrix((np.ones(300), triplets), shape=(50, 50))[layout.rows]).nnz == 0


@pytest.mark.parametrize("velocity", [0, 30])
def test_multigrid_does_not_mind_thin_parts_and_ends_on_one_rank(comm, monkeypatch, velocity):
    monkeypatch.setattr(iterative, "_is_thin", lambda grid, layout: True)
    data = ltp.models.heat3d(grid=23, samples=3, velocity=[velocity, 0, 0]).data
    with mean_pencil(data, "iterative", 1) as pencil:
        load = data.layout.random(1)
        for shift in (1.0, 1e4):
            assert data.layout.norm(pencil.defect(shift, load, pencil.solve(shift, load, rtol=1e-8))) < 1e-6
        assert pencil.statistics.pc == "mg" and pencil.statistics.iterations <= 2 * 10
        assert (pencil._solver.hierarchy.levels[-1][0].getLocalSize()[0] > 0) == (comm.rank == 0)


@pytest.mark.serial
def test_factors_go_to_the_machines_in_turn_as_far_as_they_fit():
    class Cluster:
        def allgather(self, own):
            return [(machine, 10.0, np.inf) for machine in "aaabbbcc"]

    assert memory.ranks_with_room(4.0, Cluster()) == [0, 3, 6, 1, 4, 7]
    assert memory.ranks_with_room(11.0, Cluster()) == []


@pytest.mark.parametrize("copies", [1.5, 100])
def test_the_copies_of_a_and_e_count_in_the_memory(comm, monkeypatch, copies):
    data = ltp.models.heat2d(grid=60, samples=3).data
    with mean_pencil(data, "direct", 1) as pencil:
        alone = (4 * pencil.plan.matrix_bytes + pencil.plan.factor_bytes) / 0.7
    monkeypatch.setenv("LTP_MEMORY_GB", str(copies * alone / 1e9))
    with mean_pencil(data, "direct", 1) as pencil:
        load = data.layout.random(1)
        assert data.layout.norm(pencil.defect(1.0, load, pencil.solve(1.0, load))) < 1e-9
        assert (pencil._solver._A is not None) == (comm.rank < int(copies))


@pytest.mark.skipif(not has_package("mumps"), reason="this PETSc has no MUMPS")
def test_mumps_gets_more_workspace_and_its_errors_have_names(comm, monkeypatch):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (60, 60))
    layout, waves = Layout.even(3600, comm), 2 - 2 * np.cos(np.arange(1, 61) * np.pi / 61)
    rows = sp.csr_matrix(sp.kronsum(line, line) - 3.999 * sp.identity(3600))[layout.rows]
    outcome, seen = mumps._outcome, []
    monkeypatch.setattr(mumps, "_outcome", lambda pc: seen.append(outcome(pc)) or seen[-1])
    # A diagonal that is almost zero delays the pivots, which the analysis cannot foresee.
    with default_options(PREFIX, {"mat_mumps_icntl_14": 1, "mat_mumps_cntl_1": 0.5, "mat_mumps_icntl_12": 1}):
        assert negative_eigenvalues(rows, layout) == np.count_nonzero(np.add.outer(waves, waves) < 3.999)
        assert PETSc.Options(PREFIX).getInt("mat_mumps_icntl_14") == 1
    assert seen[0][0] < 0 and seen[-1][0] == 0
    with pytest.raises(SolveFailure, match=r"INFOG\(1\) = -10 .* singular"):
        negative_eigenvalues(sp.csr_matrix(sp.kron(sp.identity(1800), np.ones((2, 2))))[layout.rows], layout)
