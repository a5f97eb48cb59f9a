"""Write the mesh of meshes/brake_disc.toml: a solid friction ring, in metres, as a Gmsh file.

Unlike `refine` in the case, more cells here also make the rims rounder.
"""

import argparse
from pathlib import Path

import meshio
import numpy as np
import skfem

INNER_RADIUS, OUTER_RADIUS, THICKNESS = 0.08, 0.14, 0.012


def brake_disc(around: int, across: int, layers: int) -> meshio.Mesh:
    """A box of tetrahedra in (radius, angle, height), bent into a ring whose two ends are joined."""
    box = skfem.MeshTet.init_tensor(*(np.arange(count + 1.0) for count in (across, around, layers)))
    i, j, k = np.rint(box.p).astype(int)
    nodes, joined = np.unique(np.column_stack([j % around, i, k]), axis=0, return_inverse=True)
    joined = joined.ravel()
    angle = 2 * np.pi * nodes[:, 0] / around
    radius = INNER_RADIUS + (OUTER_RADIUS - INNER_RADIUS) * nodes[:, 1] / across
    points = np.column_stack(
        [radius * np.cos(angle), radius * np.sin(angle), THICKNESS * nodes[:, 2] / layers]
    )
    facets = box.facets.T
    surfaces = {"face": k == layers, "back": k == 0, "hub": i == 0, "rim": i == across}
    cells = [("triangle", joined[facets[on[facets].all(axis=1)]]) for on in surfaces.values()]
    tetrahedra = joined[box.t.T]
    inverted = np.linalg.det(points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]) < 0
    tetrahedra[inverted] = tetrahedra[inverted][:, [1, 0, 2, 3]]
    cells.append(("tetra", tetrahedra))
    tags = [np.full(len(block), tag) for tag, (_, block) in enumerate(cells, start=1)]
    names = {name: [tag, 2] for tag, name in enumerate(surfaces, start=1)} | {"iron": [len(cells), 3]}
    return meshio.Mesh(
        points.round(12) + 0.0,
        cells,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=names,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the .msh file to write")
    parser.add_argument("--around", type=int, default=48, help="cells round the ring (default 48)")
    parser.add_argument("--across", type=int, default=4, help="cells from hub to rim (default 4)")
    parser.add_argument("--layers", type=int, default=2, help="cells through the thickness (default 2)")
    arguments = parser.parse_args()
    if arguments.around < 3 or min(arguments.across, arguments.layers) < 1:
        parser.error("a ring needs at least 3 cells around, and 1 across and through")
    mesh = brake_disc(arguments.around, arguments.across, arguments.layers)
    meshio.write(arguments.output, mesh, file_format="gmsh22", binary=False, float_fmt=".10g")
    print(f"{arguments.output}: {len(mesh.points)} nodes, {len(mesh.cells[-1])} tetrahedra")


if __name__ == "__main__":
    main()
