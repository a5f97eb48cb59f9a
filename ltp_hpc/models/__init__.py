"""The built-in models, and the finite differences and finite elements behind cases."""

from ltp_hpc.models.built_in import BUILTIN_NAMES, builtin, heat1d, heat2d, heat3d, scanner2d, stirred2d
from ltp_hpc.models.structures import bridge, plate, rotor

__all__ = [
    "BUILTIN_NAMES",
    "bridge",
    "builtin",
    "heat1d",
    "heat2d",
    "heat3d",
    "plate",
    "rotor",
    "scanner2d",
    "stirred2d",
]
