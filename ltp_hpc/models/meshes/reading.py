"""Reading a mesh, with its named groups, from a file of any format."""

from __future__ import annotations

from pathlib import Path

from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.models.meshes.building import build_mesh
from ltp_hpc.models.meshes.mesh import Mesh
from ltp_hpc.models.meshes.readers.abaqus import read_abaqus
from ltp_hpc.models.meshes.readers.abaqus_cards import is_deck
from ltp_hpc.models.meshes.readers.gmsh import is_gmsh, read_gmsh
from ltp_hpc.models.meshes.readers.listing import BYTES_A_FILE_BYTE, Listing
from ltp_hpc.models.meshes.readers.other_formats import read_other_format
from ltp_hpc.text import encoding_of, unreadable

_NOT_READ = {
    ".cdb": "an ANSYS archive: export the mesh as an Abaqus deck or a Nastran .bdf",
    ".cae": "an Abaqus/CAE model: write its input file, with Job > Write Input",
    ".odb": "an Abaqus result: give the job's .inp",
    ".mph": "a COMSOL model: export its mesh as a Nastran .nas",
    ".mphtxt": "COMSOL's own mesh: export it as a Nastran .nas",
    ".mphbin": "COMSOL's own mesh: export it as a Nastran .nas",
    **dict.fromkeys((".geo", ".step", ".stp", ".iges", ".igs", ".brep"), "a geometry: mesh it, with gmsh -3"),
}


def _listing(path: Path) -> Listing:
    try:
        with path.open("rb") as file:
            first_bytes = file.read(1 << 16)
    except OSError as error:
        raise unreadable(path, error) from error
    start = first_bytes.decode(encoding_of(first_bytes), errors="replace")
    require_memory(BYTES_A_FILE_BYTE * path.stat().st_size, f"reading {path}", MPI.COMM_SELF)
    if is_gmsh(start):
        try:
            return read_gmsh(path)
        except (ValueError, TypeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} is truncated or damaged ({error}): export the mesh again") from error
    if is_deck(start) or path.suffix.lower() == ".inp":
        return read_abaqus(path)
    if advice := _NOT_READ.get(path.suffix.lower()):
        raise InputError(f"{path} is {advice}")
    return read_other_format(path)


def read_mesh(path: str | Path, merge: bool | float = False) -> Mesh:
    """The mesh in a file. `merge` joins nodes that coincide, or are within that distance. It runs on one rank."""
    try:
        return build_mesh(_listing(Path(path)), Path(path), merge)
    except MemoryError as error:
        raise InputError(
            f"{path} does not fit in the memory that is left: use more, or a coarser mesh"
        ) from error
