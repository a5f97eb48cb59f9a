"""The lift in pyMOR: python with_pymor.py reduced.npz"""

import sys

from lift import lift
from numpy_only import load
from pymor.core.defaults import set_defaults
from pymor.models.iosys import LTIModel

# pyMOR refuses more than 100 inputs or outputs by default, and a lift often has more.
set_defaults({"pymor.operators.interface.as_array_max_length.value": 100_000})

lifted = LTIModel.from_matrices(*lift(load(sys.argv[1])))
print("H2 norm of the lift:", lifted.h2_norm())
print("rightmost pole:", lifted.poles().real.max())
