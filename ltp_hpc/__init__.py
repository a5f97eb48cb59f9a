"""H2 model reduction of large linear time-periodic systems.

    full = ltp.models.heat2d(grid=256)
    result = ltp.reduce(full, order=10)
    ltp.save(result.model, "reduced.mat")

Names load on first use, so that the command line can set up threads and PETSc's options before either starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ltp_hpc import models
    from ltp_hpc.analysis.comparison import compare_responses, compare_simulations
    from ltp_hpc.analysis.following import follow_modes
    from ltp_hpc.analysis.norms import measure_norm
    from ltp_hpc.analysis.response import harmonic_transfer_function, impulse_response, response, subsystems
    from ltp_hpc.analysis.spectrum import spectrum
    from ltp_hpc.api import (
        discretize,
        floquet,
        h2_inner_product,
        h2_norm,
        hinf_norm,
        load,
        modes,
        reduce,
        save,
        save_fields,
        simulate,
        sweep,
    )
    from ltp_hpc.errors import (
        InputError,
        Interrupted,
        LTPError,
        NumericalError,
        UndecidedError,
        UnstableError,
    )
    from ltp_hpc.systems.forms import Fourier, Samples
    from ltp_hpc.systems.system import LTPSystem
    from ltp_hpc.systems.time_invariant import from_control, to_control

__version__ = "0.1.0"
__all__ = [
    "Fourier", "InputError", "Interrupted", "LTPError", "LTPSystem", "NumericalError", "Samples", "UndecidedError",
    "UnstableError", "compare_responses", "compare_simulations", "discretize", "floquet", "follow_modes",
    "from_control", "h2_inner_product", "h2_norm", "harmonic_transfer_function", "hinf_norm", "impulse_response",
    "load", "measure_norm", "models", "modes", "reduce", "response", "save", "save_fields", "simulate", "spectrum",
    "subsystems", "sweep", "to_control",
]  # fmt: skip

_HOMES = (
    "errors",
    "systems.forms",
    "systems.time_invariant",
    "api",
    "analysis.following",
    "analysis.spectrum",
    "analysis.response",
    "analysis.comparison",
)


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("ltp_hpc.models")
    for home in _HOMES if name in __all__ else ():
        if value := vars(import_module(f"ltp_hpc.{home}")).get(name):
            return value
    raise AttributeError(f"module 'ltp_hpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
