"""Formats that are known and not read, each with the way to get a readable file from its program."""

from __future__ import annotations

import re
from pathlib import Path

_ANSYS = (
    "is a binary file of ANSYS: write each matrix with *SMAT,K,D,IMPORT,FULL,file.full,STIFF and "
    "*EXPORT,K,MMF,K.mtx, or with HBMAT in ASCII"
)
_NASTRAN = "is a file of Nastran (OUTPUT4, OUTPUT2 or DMIG): read it with pyNastran, and write it by scipy.io.mmwrite"
_ABAQUS_STEP = "*MATRIX GENERATE and *MATRIX OUTPUT, FORMAT=MATRIX INPUT"
_ABAQUS = f"is a database of Abaqus: write the matrices as text, in a step with {_ABAQUS_STEP}"
_ELEMENTS = f"holds element matrices of Abaqus: write the assembled ones, in a step with {_ABAQUS_STEP}"
_COMSOL = "is a COMSOL model: export MA, MB, MC and C with mphstate, and save them in a .mat file"
_MESH = 'is a mesh, not a model: name it in a TOML case, as mesh = "...", with walls, sources and sensors'
_OCTAVE = "is in Octave's own format, or plain HDF5: write it with save -v7"

_BY_CONTENT = (
    (rb"\Ad\0\0\0\0\0\0[\0\x80]", _ANSYS),  # a first record of 100 words
    (rb"NASTRAN FORT TAPE|(?m:^DMIG[ *,])|\A[ \d-]{32}.{8}(1P,)?\d[ED]\d\d\.\d", _NASTRAN),
    (rb"(?im)^\*\s*USER ELEMENT[^\0]*^\*\s*MATRIX\s*,", _ELEMENTS),
    (rb"\A\s*\$MeshFormat|(?im:^\*NODE\s*(,|$))", _MESH),
    (rb"\A(# Created by Octave|Octave-1|\x89HDF)", _OCTAVE),
    (
        rb"\A\s*(Linearized model: P|This linearized model file)",
        "is a linearisation of OpenFAST: end its name in .lin, and give it as MODEL or a case's `file`",
    ),
    (rb"\Aversion https://git-lfs", "is a Git LFS pointer: fetch the file itself with git lfs pull"),
)
_BY_ENDING = {
    **dict.fromkeys((".full", ".emat", ".sub", ".mode", ".rst", ".rth", ".matrix"), _ANSYS),
    **dict.fromkeys((".op2", ".op4", ".pch"), _NASTRAN),
    **dict.fromkeys((".sim", ".odb", ".cae"), _ABAQUS),
    **dict.fromkeys((".msh", ".inp", ".vtu", ".vtk", ".xdmf", ".med", ".bdf", ".nas"), _MESH),
    ".mph": _COMSOL,
}


def advice_by_content(start: bytes) -> str | None:
    return next((advice for pattern, advice in _BY_CONTENT if re.search(pattern, start)), None)


def advice_by_ending(path: Path) -> str | None:
    return _BY_ENDING.get(path.suffix.lower())
