"""Write the mesh of meshes/brake_disc.toml: a solid friction ring, in metres, as a Gmsh file.

Unlike `refine` in the case, more cells here also make the rims rounder.
"""

import argparse
from pathlib import Path

import meshio
import numpy as np

INNER_RADIUS, OUTER_RADIUS, THICKNESS = 0.08, 0.14, 0.012


GRADING = 3.0  # the layers thicken by e to this power from the heated face to the back


def brake_disc(around: int, across: int, layers: int) -> meshio.Mesh:
    """A ring of hexahedra. Its layers are thinnest at the face, as heat gets under a millimetre deep in a pass."""
    angle, radius, depth = np.meshgrid(
        2 * np.pi * np.arange(around) / around,
        np.linspace(INNER_RADIUS, OUTER_RADIUS, across + 1),
        np.expm1(np.linspace(0, GRADING, layers + 1)) / np.expm1(GRADING),
        indexing="ij",
    )
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), THICKNESS * (1 - depth)], -1).reshape(
        -1, 3
    )
    nodes = np.arange(len(points)).reshape(angle.shape)[[*range(around), 0]]

    def rings(sheet: np.ndarray) -> np.ndarray:
        """The quadrilaterals of a grid of nodes, by its first two axes."""
        return np.stack([sheet[:-1, :-1], sheet[1:, :-1], sheet[1:, 1:], sheet[:-1, 1:]], -1).reshape(-1, 4)

    surfaces = {"face": nodes[..., 0], "back": nodes[..., -1], "hub": nodes[:, 0], "rim": nodes[:, -1]}
    cells = [("quad", rings(sheet)) for sheet in surfaces.values()]
    cells.append(("hexahedron", np.hstack([rings(nodes[..., :-1]), rings(nodes[..., 1:])])))
    tags = [np.full(len(block), tag) for tag, (_, block) in enumerate(cells, start=1)]
    names = {name: [tag, 2] for tag, name in enumerate(surfaces, start=1)} | {"iron": [len(cells), 3]}
    return meshio.Mesh(
        points.round(9) + 0.0,
        cells,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=names,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the .msh file to write")
    parser.add_argument("--around", type=int, default=96, help="cells round the ring (default 96)")
    parser.add_argument("--across", type=int, default=8, help="cells from hub to rim (default 8)")
    parser.add_argument("--layers", type=int, default=10, help="cells through the thickness (default 10)")
    arguments = parser.parse_args()
    if arguments.around < 3 or min(arguments.across, arguments.layers) < 1:
        parser.error("a ring needs at least 3 cells around, and 1 across and through")
    mesh = brake_disc(arguments.around, arguments.across, arguments.layers)
    meshio.write(arguments.output, mesh, file_format="gmsh22", binary=False, float_fmt=".7g")
    print(f"{arguments.output}: {len(mesh.points)} nodes, {len(mesh.cells[-1])} hexahedra")


if __name__ == "__main__":
    main()
