"""What Abaqus's names for elements say of their shape."""

from __future__ import annotations

import re

from ltp_hpc.models.meshes.readers.abaqus_cards import Card
from ltp_hpc.models.meshes.shapes import (
    HEXAHEDRON,
    LINE,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Shape,
)

_SOLIDS = {4: TETRAHEDRON, 10: TETRAHEDRON, 5: PYRAMID, 6: WEDGE, 15: WEDGE} | dict.fromkeys(
    (8, 20, 27), HEXAHEDRON
)
_FACES = dict.fromkeys((3, 6), TRIANGLE) | dict.fromkeys((4, 8, 9), QUADRILATERAL)
# The start of a name, up to its number of nodes. What follows, such as R, H or T, leaves the shape as it is.
_FAMILIES = (
    (r"(?:D?CC?|AC|EMC|QEC|EC|Q|F)3D(\d+)[A-UW-Z]*", _SOLIDS),
    (r"(?:SC|CSS)(\d)[A-Z]*", _SOLIDS),
    (r"(?:CP[SE]|CPEG|(?:DCC?|AC|EMC)2D|D?S|STRI|S?F?M3D|R3D)(\d)(?:[A-Z]*5?)", _FACES),
    (r"(?:T[23]D|R2D|DCC?1D)(\d)[A-Z]*", dict.fromkeys((2, 3), LINE)),
)
_BEAM = r"(?:B|PIPE)[23]([123])[A-Z]*"
_AXISYMMETRIC = r"(?:D?CC?G?|AC|D?S|MG?|R|SFMG?|COH|GK)AXA?\d.*"
_CONNECTORS = r"MASS|ROTARYI|HEATCAP|D|(?:SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|DC?COUP).*"


def element_type(card: Card) -> tuple[Shape, int] | None:
    """The shape and number of nodes of a card's elements. None for springs, masses and their like."""
    name = card.required("TYPE").upper().replace(" ", "")
    for pattern, shapes in _FAMILIES:
        if (match := re.fullmatch(pattern, name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if match := re.fullmatch(_BEAM, name):
        return LINE, 3 if match[1] == "2" else 2
    if re.fullmatch(_CONNECTORS, name):
        return None
    if re.fullmatch(_AXISYMMETRIC, name):
        raise card.error(
            f"has the axisymmetric type {name}, and a 2D mesh is read as plane: revolve it into 3D"
        )
    raise card.error(
        f"has the type {name}, which is not understood: use plane or solid elements, such as DC3D8"
    )
