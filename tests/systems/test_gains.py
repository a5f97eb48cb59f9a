import numpy as np
import pytest
import scipy.sparse as sp
from model_files import A, B, C, D, E, assert_matrices

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.systems.forms import Fourier
from ltp_hpc.systems.gains import modulated
from ltp_hpc.systems.system import LTPSystem


@pytest.mark.parametrize(("store", "mass"), [(np.asarray, None), (np.asarray, E), (sp.csr_matrix, E)])
def test_the_definition_holds_with_no_gather(monkeypatch, store, mass):
    monkeypatch.delattr(Layout, "gather")
    system, t = modulated(LTPSystem(store(A), store(B), store(C), D, E=mass, period=7.0), 3.0), 0.4
    into, out_of = np.cos(3 * t * np.arange(2))[:, None], np.cos(3 * t * np.arange(3))[None]
    assert system.period == pytest.approx(2 * np.pi / 3)
    expected = {"A": A, "B": B @ into, "C": out_of @ C, "D": out_of @ D @ into}
    assert_matrices(system, t, **expected, E=np.eye(4) if mass is None else mass)


def test_one_input_and_output_stay_as_they_are():
    system = modulated(LTPSystem(A, B[:, :1], C[:1]), 1.0)
    assert_matrices(system, 0.4, A=A, B=B[:, :1], C=C[:1])
    assert system.harmonics == 0


def test_refusals():
    for omega in (0, -1.0, np.nan, np.inf, "1"):
        with pytest.raises(InputError, match="positive number"):
            modulated(LTPSystem(A, B, C), omega)
    for periodic in (
        LTPSystem(A, Fourier(B, [B]), C, period=1),
        LTPSystem(A, B, C, Fourier(D, [D]), period=1),
    ):
        with pytest.raises(InputError, match="periodic already"):
            modulated(periodic, 1.0)
