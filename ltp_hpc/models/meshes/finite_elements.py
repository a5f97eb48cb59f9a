"""A case on a mesh, by linear finite elements. Rank 0 assembles the matrices and shares out their rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ltp_hpc.errors import suggestion
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.models.case import (
    CASE_KEYS,
    MATERIAL_KEYS,
    SIDES,
    Case,
    Wall,
    over_a_period,
    read_case,
    read_material,
    warn_of_coarse_cells,
    warn_of_insulation,
)
from ltp_hpc.models.meshes.mesh import Mesh, measures
from ltp_hpc.models.meshes.ports import mesh_ports
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.sparse import Minorants, SparseSystem, StateMatrix
from ltp_hpc.systems.system import LTPSystem, from_root, wrap

MESH_KEYS = (*CASE_KEYS, "mesh", "scale", "refine", "materials")
_CELLS_AT_A_TIME = 1 << 15
_BYTES_A_CELL = 350  # a little under the measured peak of refining and assembling


@dataclass(frozen=True, eq=False)
class MeshGeometry:
    """For plots and fields: the mesh before and after refinement, and the node of each unknown.

    Only rank 0 holds them.
    """

    case: Any = None
    outline: Any = None
    mesh: Any = None
    unknowns: Array = None


def wall_facets(case: Case, mesh: Mesh) -> list[tuple[Wall, Array]]:
    """Each wall with its facets. A facet in several groups belongs to the last one that the case names."""
    named = [name for name in case.walls if name in mesh.surfaces]
    owner = np.where(mesh.outer, 0, -1)
    for index, name in enumerate(named, start=1):
        owner[mesh.surfaces[name]] = index
    walls = [case.walls.get("default", Wall(False, {})), *(case.walls[name] for name in named)]
    return [(wall, mesh.facets[owner == j]) for j, wall in enumerate(walls) if (owner == j).any()]


def _with_sides(mesh: Mesh) -> Mesh:
    """The mesh with `xmin`, `xmax`, ... for the facets on its bounding box, so that it needs no groups."""
    sides = {}
    for axis, (names, bounds) in enumerate(zip(SIDES, mesh.bounds, strict=False)):
        for name, bound in zip(names, bounds, strict=True):
            flat = np.abs(mesh.points[:, axis] - bound) <= 1e-7 * (bounds[1] - bounds[0])
            if len(facets := np.flatnonzero(flat[mesh.facets].all(axis=1))):
                sides[name] = facets
    return replace(mesh, surfaces=sides | mesh.surfaces)


def _check_groups(table: Table, case: Case, mesh: Mesh) -> None:
    solids, facets = ("triangles", "edges") if mesh.dimension == 2 else ("tetrahedra", "faces")
    uses = [(f"walls.{name}", name, [*mesh.surfaces, "default"], facets) for name in case.walls]
    uses += [
        (f"{probe.key}.wall", probe.wall, [*mesh.surfaces], facets) for probe in case.probes if probe.wall
    ]
    uses += [(f"materials.{name}", name, [*mesh.regions], solids) for name in table.table("materials")]
    for key, name, known, kind in uses:
        if name not in known:
            raise table.error(
                key, f"names no group of {kind} in {table.text('mesh')}: {suggestion(name, known)}"
            )


def _materials(table: Table, case: Case, mesh: Mesh) -> Array:
    """The conductivity and the capacity of each cell, as two rows."""
    values = np.repeat([[case.material.conductivity], [case.material.capacity]], len(mesh.cells), axis=1)
    for name in (materials := table.table("materials")):
        material = read_material(materials.table(name).only(*MATERIAL_KEYS), case.material)
        values[:, mesh.regions[name]] = [[material.conductivity], [material.capacity]]
    return values


def _summed(parts: list[Any], n: int) -> Matrix:
    rows, columns, values = (
        np.concatenate(x) for x in zip(*((p.row, p.col, p.data) for p in parts), strict=True)
    )
    return sp.csr_matrix((values, (rows, columns)), shape=(n, n))


def _cell_matrices(mesh: Mesh, materials: Array, axes: list[int]) -> list[Matrix]:
    """∫ c u w and ∫ k ∇u·∇w, and then ∫ c (∂u/∂x) w for each of `axes`."""
    import skfem

    def transport(axis: int) -> Callable[[Any, Any, Any], Array]:
        return lambda u, w, given: given.c * u.grad[axis] * w

    forms = [
        lambda u, w, given: given.c * u * w,
        lambda u, w, given: given.k * (u.grad * w.grad).sum(axis=0),
        *map(transport, axes),
    ]
    kind = skfem.MeshTri if mesh.dimension == 2 else skfem.MeshTet
    points = np.ascontiguousarray(mesh.points.T)
    parts: list[list[Any]] = [[] for _ in forms]
    for first in range(0, len(mesh.cells), _CELLS_AT_A_TIME):
        chunk = slice(first, first + _CELLS_AT_A_TIME)
        basis = skfem.Basis(kind(points, np.ascontiguousarray(mesh.cells[chunk].T)), kind.elem(), intorder=2)
        k, c = materials[:, chunk, None]
        for form, pieces in zip(forms, parts, strict=True):
            pieces.append(skfem.BilinearForm(form).assemble(basis, k=k, c=c).tocoo())
    return [_summed(pieces, len(mesh.points)) for pieces in parts]


def _facet_mass(points: Array, facets: Array) -> Matrix:
    """∫ u w over the facets, in closed form, which spares scikit-fem's table of all facets of the mesh."""
    count = facets.shape[1]
    values = np.outer(measures(points[facets]), (1 + np.eye(count)) / (count * (count + 1)))
    indices = np.repeat(facets, count, axis=1).ravel(), np.tile(facets, count).ravel()
    return sp.csr_matrix((values.ravel(), indices), shape=(len(points), len(points)))


def _edge_diffusion(mesh: Mesh, conductivities: Array) -> Matrix:
    """A graph Laplacian below the stiffness matrix: in a cell, (u_i - u_j)² ≤ |edge|² |∇u|² on each of its edges."""
    edges, n = list(combinations(range(mesh.dimension + 1), 2)), len(mesh.points)
    shares, total = conductivities * measures(mesh.points[mesh.cells]) / len(edges), sp.csr_matrix((n, n))
    for edge in edges:
        first, second = mesh.cells[:, edge].T
        weights = shares / ((mesh.points[first] - mesh.points[second]) ** 2).sum(axis=1)
        total += sp.csr_matrix((weights, (first, second)), shape=(n, n))
    total += total.T
    return sp.diags(np.ravel(total.sum(axis=1))) - total


def _symmetric(matrix: Matrix) -> Matrix:
    """Without the rounding that the order of summation leaves, so that solvers can see the symmetry."""
    return (matrix + matrix.T) / 2


def _unknowns(mass: Matrix, walls: list[tuple[Wall, Array]]) -> Array:
    """The nodes that no wall holds, ordered so that a rank's rows are mostly coupled to its own."""
    free = np.ones(mass.shape[0], bool)
    for wall, facets in walls:
        free[facets] &= not wall.held
    order = reverse_cuthill_mckee(mass, symmetric_mode=True)
    return order[free[order]]


def _refined(table: Table, mesh: Mesh) -> Mesh:
    levels = table.integer("refine", 0, least=0)
    cells = len(mesh.cells) * 2.0 ** (mesh.dimension * min(levels, 100))
    what = f"{table.origin}: assembling {cells:.3g} cells (refine = {levels}) on rank 0"
    require_memory(cells * _BYTES_A_CELL, what, MPI.COMM_SELF)
    for _ in range(levels):
        mesh = mesh.refined()
    return mesh


def _assemble(table: Table, mesh: Mesh) -> tuple[SparseSystem, MeshGeometry]:
    case = read_case(table, mesh.dimension)
    outline = _with_sides(replace(mesh, points=mesh.points * table.number("scale", 1.0, positive=True)))
    _check_groups(table, case, outline)
    mesh = _refined(table, outline)
    materials, walls = _materials(table, case, mesh), wall_facets(case, mesh)
    ports = mesh_ports(case, mesh)
    axes = [axis for axis in range(mesh.dimension) if any(v[axis] for v in case.velocity.values())]
    mass, stiffness, *transports = _cell_matrices(mesh, materials, axes)
    unknowns = _unknowns(mass, walls)
    if not len(unknowns):
        raise table.error("walls", "hold every node at zero: refine the mesh, or free a wall")
    warn_of_insulation(case, [wall for wall, _ in walls])
    if case.velocity:
        sizes = (math.factorial(mesh.dimension) * measures(mesh.points[mesh.cells])) ** (1 / mesh.dimension)
        speed = np.linalg.norm(over_a_period(case.velocity), axis=1).max()
        warn_of_coarse_cells(case, speed * (sizes * materials[1] / materials[0]).max())
    cooled = [(wall.coefficient, _facet_mass(mesh.points, f)) for wall, f in walls if wall.coefficient]

    def state_term(term: int) -> Matrix:
        losses = (series[term] * matrix for series, matrix in cooled if term in series)
        total = _symmetric(sum(losses, sp.csr_matrix(mass.shape) if term else stiffness))
        if term in case.velocity:
            total = sum(
                (case.velocity[term][axis] * X for axis, X in zip(axes, transports, strict=True)), total
            )
        return -total

    def restricted(matrix: Matrix) -> Matrix:
        return matrix[unknowns][:, unknowns].sorted_indices()

    layout = Layout.serial(len(unknowns))
    A = StateMatrix(tuple(restricted(state_term(term)) for term in case.basis.terms), case.basis, case.period)
    B, Ct = (replace(port, layout=layout, parts=port.parts[unknowns].sorted_indices()) for port in ports)
    E, excess = restricted(_symmetric(mass)), _symmetric(stiffness) - _edge_diffusion(mesh, materials[0])
    # The mass matrix of a simplex is at least half its diagonal (Wathen).
    minorants = Minorants(restricted(excess.tocsr()), sp.diags(E.diagonal() / 2, format="csr"))
    data = SparseSystem(layout, A, B, Ct, E, minorants=minorants)
    return data, MeshGeometry(case, outline, mesh, unknowns)


def mesh_system(table: Table, read_mesh: Callable[[], Mesh], comm: Comm) -> LTPSystem:
    """The system of a case that has a `mesh`, which `read_mesh` reads on rank 0."""
    table.only(*MESH_KEYS)
    geometry = MeshGeometry()

    def build() -> LTPSystem:
        nonlocal geometry
        data, geometry = _assemble(table, read_mesh())
        return wrap(data, MPI.COMM_SELF)

    data = from_root(build, comm).data
    return wrap(data, comm, None, geometry)
