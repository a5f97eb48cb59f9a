"""What the tests of meshes share."""

from pathlib import Path

import numpy as np
from trials.exports import box_cells

from ltp_hpc.models.meshes.building import build_mesh
from ltp_hpc.models.meshes.finite_elements import mesh_system
from ltp_hpc.models.meshes.readers.listing import Block, Listing, shape_of
from ltp_hpc.models.meshes.shapes import by_shape, rule, volume_weights
from ltp_hpc.models.toml_keys import Table

COARSE_DISC = {"mesh": str(Path(__file__).parent / "models" / "meshes" / "gmsh" / "coarse_disc.msh")}
PLANE = [("triangle",), ("quad",), ("quad", "triangle")]
SOLID = [("tetra",), ("hexahedron",), ("wedge",), ("pyramid",), ("hexahedron", "tetra"), ("pyramid", "wedge")]


def mesh_of(points, cells, merge=False):
    """Its region `right` is x > 1/2."""
    blocks = [
        Block(name, shape_of(name)[0], nodes, {"right": np.flatnonzero(points[nodes, 0].mean(axis=1) > 0.5)})
        for name, nodes in cells.items()
    ]
    return build_mesh(Listing(points, blocks), Path("box"), merge)


def box_mesh(axes, shapes=None):
    return mesh_of(*box_cells(axes, *(shapes or (PLANE if len(axes) == 2 else SOLID)[0])))


def dimension_of(shapes):
    return 2 if shapes in PLANE else 3


def system_on(mesh, comm, **keys):
    return mesh_system(Table({"mesh": "box", **keys}, "case"), lambda merge: mesh, comm)


def moments(points, elements, dimension):
    """The total length, area or volume, and then the centroid."""
    total = np.zeros(1 + points.shape[1])
    for shape, _, nodes in by_shape(elements, dimension):
        shares = volume_weights(points[nodes], rule(shape)) @ rule(shape).values
        total += [shares.sum(), *np.einsum("ec,ecx->x", shares, points[nodes])]
    return [total[0], *total[1:] / total[0]]


def groups_of(mesh):
    """The moments of each region and of each surface, rounded."""
    return tuple(
        {
            name: np.round(moments(mesh.points, elements[group], dimension), 6).tolist()
            for name, group in groups.items()
        }
        for elements, groups, dimension in (
            (mesh.cells, mesh.regions, mesh.dimension),
            (mesh.facets, mesh.surfaces, mesh.dimension - 1),
        )
    )
