"""The error budget: how accurate each figure is to be, and how a surrogate shares that among its errors."""

from __future__ import annotations

from ltp_hpc.errors import InputError
from ltp_hpc.systems.system import LTPSystem

GUARANTEES = "proved", "probable", "estimated"  # from the strongest

NORM_ACCURACY = 1e-6  # of a norm, relative to itself
ERROR_ACCURACY = 5e-3  # of an error or a distance, relative to itself
STEERING = 0.1  # the same for the surrogate that a model is built from, whose effect is of second order
LEVEL = 1e-2  # an error far below the accuracy says little of the true one, so refinement goes in such steps
MEASURING = 1e-3  # of a tolerance, for the uncertainty of a distance between two small systems
AIM = 0.4  # of what is allowed, so that one refinement is enough

# A surrogate's accuracy is its distance from the model, relative to the norm.
COARSEST = 0.1 * NORM_ACCURACY**0.5  # the tail changes a norm only by its square
FINEST = 1e-10
FIRST_LIFT = 1e-3  # of a lift that is not the kernel, and so far larger
_FINEST_HARMONIC, _LARGE_HARMONIC = 1e-7, 5000  # states, beyond which each further digit takes minutes

# How rough a dense result may be, to take over from a slow sparse route.
ROUGH_FORM = 100.0  # times the accuracy that is likely to be needed
ROUGH_NORM = 1e-3  # of a norm alone, which then gets a warning

# The shares of a surrogate's distance. Rounding error comes on top.
TAIL, SOLVES, COMPRESSION = 0.55, 0.25, 0.2

# Solves cannot be mended afterwards. Where they are dear and nothing says how small the error will be, they are
# made for this accuracy, which serves errors down to about 2e-5. For a smaller one the run starts again.
USUAL = 2e-7


def finest_for(system: LTPSystem, accuracy: float | None = None) -> float:
    """The accuracy to which a surrogate of `system` may be refined, where the user asks for `accuracy`."""
    if accuracy is None:
        return _FINEST_HARMONIC if system.A.harmonics and system.n > _LARGE_HARMONIC else FINEST
    if not 1e-13 <= accuracy <= COARSEST:
        raise InputError(f"the accuracy must be between 1e-13 and {COARSEST:g}, not {accuracy!r}")
    return accuracy


def accuracy_for(relative_error: float) -> float:
    """The accuracy of a surrogate on which to measure such an error."""
    return AIM * ERROR_ACCURACY * relative_error
