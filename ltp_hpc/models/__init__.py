"""The built-in models, and the finite differences and finite elements behind cases."""

from ltp_hpc.models.built_in import BUILTIN_NAMES, builtin, heat1d, heat2d, heat3d, scanner2d, stirred2d

__all__ = ["BUILTIN_NAMES", "builtin", "heat1d", "heat2d", "heat3d", "scanner2d", "stirred2d"]
