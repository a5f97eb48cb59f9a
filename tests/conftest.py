"""One suite for any number of ranks: every rank runs every test, in step."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
LAUNCH_ENVIRONMENT = dict(os.environ)  # as it was before MPI started, which a child's own MPI needs

import pytest  # noqa: E402
from mpi4py import MPI  # noqa: E402

WORLD = MPI.COMM_WORLD
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--share", default="1/1", metavar="K/N", help="run only the Kth of every N test files")


def pytest_collection_modifyitems(config, items):
    share, shares = map(int, config.getoption("--share").split("/"))
    files = sorted({item.path for item in items})[share - 1 :: shares]
    wanted = [
        item.path in files and not (WORLD.size > 1 and item.get_closest_marker("serial")) for item in items
    ]
    config.hook.pytest_deselected(items=[item for item, kept in zip(items, wanted, strict=True) if not kept])
    items[:] = [item for item, kept in zip(items, wanted, strict=True) if kept]


def pytest_collection_finish():
    gc.freeze()  # keeps the collection after each test cheap


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and WORLD.size > 1:
        # The other ranks may be waiting for this one, so end them all.
        item.config.pluginmanager.getplugin("capturemanager").stop_global_capturing()
        print(f"\nFAILED on rank {WORLD.rank}: {item.nodeid}\n{report.longreprtext}", flush=True)
        WORLD.Abort(1)


@pytest.fixture(autouse=True)
def in_step():
    yield
    gc.collect()
    WORLD.Barrier()


@pytest.fixture
def comm():
    return WORLD


@pytest.fixture
def folder():
    """An empty folder that all ranks share."""
    path = WORLD.bcast(tempfile.mkdtemp(prefix="ltp-test-") if WORLD.rank == 0 else None)
    yield Path(path)
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def data():
    """The folder of public models."""
    if not DATA.is_dir():
        pytest.skip("the public models are not in ../shared/data")
    return DATA


@pytest.fixture
def faults():
    """The folder of models on which the first release failed."""
    if not (folder := DATA.parent / "faults" / "numerics").is_dir():
        pytest.skip("the hard models are not in ../shared/faults")
    return folder


@pytest.fixture
def launch_environment():
    """The environment for a test that starts `mpiexec` or Python itself."""
    return {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_btl": "^tcp,ofi,openib,uct",
        **LAUNCH_ENVIRONMENT,
    }
