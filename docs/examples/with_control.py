"""The lift in python-control: python with_control.py reduced.npz"""

import sys

import control
from lift import lift
from numpy_only import load

lifted = control.ss(*lift(load(sys.argv[1])), 0)
print("H2 norm of the lift:", control.norm(lifted, 2))
print("rightmost pole:", lifted.poles().real.max())
