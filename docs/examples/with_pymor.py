"""The lift in pyMOR: python with_pymor.py reduced.npz"""

import sys

import numpy as np
from lift import lift
from pymor.models.iosys import LTIModel

lifted = LTIModel.from_matrices(*lift(np.load(sys.argv[1])))
print("H2 norm of the lift:", lifted.h2_norm())
print("rightmost pole:", lifted.poles().real.max())
