"""A case on a mesh, by linear finite elements. Rank 0 assembles the matrices and shares out their rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.models.case import CASE_KEYS, Case, Wall, over_a_period, read_case, warn_of_coarse_cells
from ltp_hpc.models.domains import MeshDomain
from ltp_hpc.models.meshes.assembly import cell_matrices, facet_mass
from ltp_hpc.models.meshes.bodies import warn_of_gaps, warn_of_insulated_bodies, warn_of_unreached_sensors
from ltp_hpc.models.meshes.groups import cell_materials, wall_facets, with_named_groups
from ltp_hpc.models.meshes.mesh import Mesh
from ltp_hpc.models.meshes.ports import mesh_ports
from ltp_hpc.models.meshes.refinement import refined
from ltp_hpc.models.meshes.shapes import cell_sizes, corner_counts
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.sparse import Minorants, SparseSystem, StateMatrix
from ltp_hpc.systems.system import LTPSystem, as_sparse, from_root, wrap

MESH_KEYS = (*CASE_KEYS, "mesh", "scale", "refine", "merge", "materials")
_BYTES_AN_ENTRY = 22  # of a cell's matrix: a little under the measured peak of refining and assembling


@dataclass(frozen=True, eq=False)
class MeshGeometry:
    """For plots: the mesh before and after refinement. Only rank 0 holds them."""

    case: Any = None
    outline: Any = None
    mesh: Any = None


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
    require_memory(cells * np.mean(corner_counts(mesh.cells) ** 2) * _BYTES_AN_ENTRY, what, MPI.COMM_SELF)
    for _ in range(levels):
        mesh = refined(mesh)
    return mesh


def _outline(table: Table, read_mesh: Callable[[bool | float], Mesh]) -> Mesh:
    """The mesh as it is read, merged and scaled."""
    scale, merge = table.number("scale", 1.0, positive=True), table.get("merge", False)
    if not isinstance(merge, bool):
        merge = table.number("merge", positive=True) / scale
    mesh = read_mesh(merge)
    mesh = replace(mesh, points=mesh.points * scale)
    warn_of_gaps(table.origin, mesh, merge)
    return mesh


class _Assembled(NamedTuple):
    data: SparseSystem
    geometry: MeshGeometry
    domain: MeshDomain
    background: Background | None


def _assemble(table: Table, outline: Mesh) -> _Assembled:
    case = read_case(table, outline.dimension)
    outline = with_named_groups(table, case, outline)
    mesh = _refined(table, outline)
    (conductivities, capacities), walls = cell_materials(table, case, mesh), wall_facets(case, mesh)
    ports = mesh_ports(case, mesh, conductivities / capacities)
    axes = [axis for axis in range(mesh.dimension) if any(v[axis] for v in case.velocity.values())]
    mass, stiffness, transports, below_mass, below_stiffness = cell_matrices(
        mesh, conductivities, capacities, axes
    )
    unknowns = _unknowns(mass, walls)
    if not len(unknowns):
        raise table.error("walls", "hold every node at zero: refine the mesh, or free a wall")
    warn_of_insulated_bodies(case, outline, wall_facets(case, outline))
    if case.velocity:
        speed = np.linalg.norm(over_a_period(case.velocity), axis=1).max()
        warn_of_coarse_cells(
            case, speed * (cell_sizes(mesh.points, mesh.cells) * capacities / conductivities).max()
        )
    cooled = [(wall, facet_mass(mesh.points, f)) for wall, f in walls if wall.coefficient]

    def state_term(term: int) -> Matrix:
        losses = (wall.coefficient[term] * matrix for wall, matrix in cooled if term in wall.coefficient)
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
    E, excess = restricted(_symmetric(mass)), restricted(_symmetric(stiffness - below_stiffness))
    warn_of_unreached_sensors(case, E, ports, unknowns)
    minorants = Minorants(excess, sp.diags(below_mass[unknowns], format="csr"))
    data = SparseSystem(layout, A, B, Ct, E, minorants=minorants)
    rises, background = np.zeros(len(mesh.points)), None
    for wall, facets in walls:
        if wall.held:
            rises[facets] = case.rise(wall)
    if case.has_temperatures:
        forcing = np.column_stack([state_term(term) @ rises for term in case.basis.terms])
        for wall, matrix in cooled:
            coefficients = [wall.coefficient.get(term, 0.0) for term in case.basis.terms]
            forcing += case.rise(wall) * np.outer(matrix.sum(axis=1), coefficients)
        background = case.background(ports[1].project(case.ambient + rises[:, None]).T, forcing[unknowns])
    held = case.ambient + np.delete(rises, unknowns).max(initial=-np.inf)
    domain = MeshDomain(float(held), mesh.points, mesh.cells, unknowns, case.ambient + rises)
    return _Assembled(data, MeshGeometry(case, outline, mesh), domain, background)


def mesh_system(table: Table, read_mesh: Callable[[bool | float], Mesh], comm: Comm) -> LTPSystem:
    """The system of a case that has a `mesh`, which `read_mesh(merge)` reads on rank 0."""
    table.only(*MESH_KEYS)
    whole: list[_Assembled] = []  # on rank 0

    def build() -> LTPSystem:
        whole.append(_assemble(table, _outline(table, read_mesh)))
        return wrap(whole[0].data, MPI.COMM_SELF)

    def small_parts() -> tuple[Case, float, Background | None]:
        _, geometry, domain, background = whole[0]
        return geometry.case, domain.held, background and background.with_tall(background.tall()[:0])

    data = as_sparse(from_root(build, comm))
    case, held, background = on_root(comm, small_parts)
    _, geometry, domain, own = whole[0] if whole else (None, MeshGeometry(), MeshDomain(held), None)
    system = case.system(data, comm, geometry, domain)
    system.background = background and background.with_tall(data.layout.scatter(own and own.tall()))
    return system
