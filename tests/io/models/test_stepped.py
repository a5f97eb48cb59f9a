from pathlib import Path

import numpy as np
import pytest
from stepping_systems import random_system

from ltp_hpc.analysis.simulation.time_response import simulate
from ltp_hpc.errors import InputError
from ltp_hpc.io.models.stepped import is_stepped_file, load_stepped, save_stepped
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.reduction.ltv_bt import ltv_balanced_truncation

FORMATS = Path(__file__).parents[2] / "formats"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("until", [0.5, 2.0])
def test_a_saved_model_comes_back_the_same(comm, folder, suffix, until):
    model = ltv_balanced_truncation(random_system(comm, "dense")[0], tolerance=0.03, until=until, step=0.5)
    save_stepped(model, folder / f"model{suffix}")
    assert is_stepped_file(folder / f"model{suffix}", comm)
    loaded = load_stepped(folder / f"model{suffix}", comm)
    assert loaded.orders.tolist() == model.orders.tolist()
    assert list(map(list, loaded.hankel_singular_values)) == list(map(list, model.hankel_singular_values))
    assert simulate(loaded, "sine").outputs == pytest.approx(simulate(model, "sine").outputs, abs=1e-13)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_1_is_read(comm, suffix):
    model = load_stepped(FORMATS / f"stepped-v1{suffix}", comm)
    assert model.orders.tolist() == [0, 1, 2]
    # x_1 = 2 and x_2 = (0.5, 1)·2 + (1, 3), with C_1 = 3, C_2 = (1, -1) and D = 0.25.
    assert simulate(model).outputs[:, 0].tolist() == [0.25, 6.25, -2.75]
    assert model.times.tolist() == [0, 0.5, 1]


def test_other_files_are_not_mistaken_for_one(comm, folder):
    assert not any(is_stepped_file(path, comm) for path in (FORMATS / "model-v1.npz", folder, "heat1d"))
    with pytest.raises(InputError, match="npz or"):
        save_stepped(load_stepped(FORMATS / "stepped-v1.npz", comm), folder / "model.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stepped_format_version": 2}, "upgrade"),
        ({"Fk": None}, "no Fk"),
        ({"Gk": np.ones((2, 1, 5))}, "Gk is 2 × 1 × 5"),
        ({"Ck": np.full((1, 2, 3), np.nan)}, "finite"),
        ({"orders": [0, 1.5, 2]}, "whole numbers"),
        ({"step": 0.0}, "positive"),
        ({"step": np.array([{}])}, "pickled"),
    ],
)
def test_damaged_files_are_refused(comm, folder, change, message):
    with np.load(FORMATS / "stepped-v1.npz") as file:
        arrays = {name: X for name, X in (dict(file) | change).items() if X is not None}
    on_root(comm, np.savez, folder / "bad.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_stepped(folder / "bad.npz", comm)
