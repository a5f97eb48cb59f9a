"""What setup.sh asks of an interpreter: `probe.py scalars`, `probe.py paths`, `probe.py requirements EXTRA...`."""

import os
import re
import sys
import sysconfig
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent


def scalars():
    """The scalar type of PETSc. It loads the libraries without starting MPI, which a login node may forbid."""
    import numpy
    import petsc4py.lib
    import slepc4py.lib

    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ltp_hpc needs Python 3.11 or later")
    scalar = petsc4py.lib.ImportPETSc().ScalarType
    slepc4py.lib.ImportSLEPc()
    yield "complex" if numpy.dtype(scalar).kind == "c" else "real"


def paths():
    """Where this interpreter finds packages, so that a venv made from it finds them too."""
    standard = Path(sysconfig.get_path("stdlib"))
    for path in map(Path, sys.path):
        if path.exists() and path not in (HERE, standard) and path.name != "lib-dynload":
            yield os.path.abspath(path)


def requirements(*extras):
    """What pip is to install. It must neither build a second PETSc nor replace the NumPy under the first."""
    import tomllib

    project = tomllib.loads((HERE.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for requirement in project["dependencies"]:
        name = re.match(r"[\w.-]+", requirement).group()
        if name in ("mpi4py", "petsc4py", "slepc4py", "h5py") and find_spec(name):
            continue  # their system builds do not always carry the metadata that pip looks for
        if name in ("numpy", "scipy") and find_spec(name):
            yield f"{name}=={import_module(name).__version__}"
        yield requirement
    for extra in extras:
        yield from project["optional-dependencies"][extra]


if __name__ == "__main__":
    question = {"scalars": scalars, "paths": paths, "requirements": requirements}[sys.argv[1]]
    print(*question(*sys.argv[2:]), sep="\n")
