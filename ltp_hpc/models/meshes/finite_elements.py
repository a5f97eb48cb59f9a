"""A case on a mesh, by linear finite elements. Rank 0 reads it, and each rank refines and assembles its own cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import Comm, collectively
from ltp_hpc.linalg.petsc import diagonal_rows
from ltp_hpc.models.case import CASE_KEYS, Case, Wall, over_a_period, read_case, warn_of_coarse_cells
from ltp_hpc.models.domains import SplitMeshDomain
from ltp_hpc.models.meshes.assembly import cell_matrices, facet_mass
from ltp_hpc.models.meshes.bodies import warn_of_gaps, warn_of_insulated_bodies, warn_of_unreached_sensors
from ltp_hpc.models.meshes.groups import cell_materials, wall_facets, with_named_groups
from ltp_hpc.models.meshes.mesh import Mesh
from ltp_hpc.models.meshes.ordering import unknown_rows
from ltp_hpc.models.meshes.partition import Part, split
from ltp_hpc.models.meshes.ports import mesh_ports
from ltp_hpc.models.meshes.refinement import refined
from ltp_hpc.models.meshes.shapes import cell_sizes, corner_counts
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.sparse import Minorants, SparseSystem, StateMatrix
from ltp_hpc.systems.system import LTPSystem

MESH_KEYS = (*CASE_KEYS, "mesh", "scale", "refine", "merge", "materials")
_BYTES_AN_ENTRY = 22  # of a cell's matrix: a little under the measured peak of refining and assembling
_CELLS_A_RANK = 4096  # the fewest that split evenly: a coarser mesh is refined first


@dataclass(frozen=True, eq=False)
class MeshGeometry:
    """For plots: the mesh before refinement, which only rank 0 holds, and the number of cells after it."""

    case: Case
    outline: Any
    cell_count: int


def _symmetric(matrix: Matrix) -> Matrix:
    """Without the rounding that the order of summation leaves, so that solvers can see the symmetry."""
    return (matrix + matrix.T) / 2


def _own_part(table: Table, outline: Mesh | None, comm: Comm) -> Part:
    """Of the refined mesh."""
    levels = table.integer("refine", 0, least=0)
    cells, entries = comm.bcast(
        outline
        and (
            len(outline.cells) * 2.0 ** (outline.dimension * min(levels, 100)),
            np.mean(corner_counts(outline.cells) ** 2),
        )
    )
    what = f"{table.origin}: assembling {cells:.3g} cells (refine = {levels})"
    require_memory(cells * entries * _BYTES_AN_ENTRY / comm.size, what, comm)
    with collectively(comm):
        whole = Part.whole(outline) if outline else None
        while whole and levels and whole.cell_count < _CELLS_A_RANK * comm.size:
            whole, levels = refined(whole), levels - 1
    part = split(whole.mesh if whole else None, comm)
    for _ in range(comm.bcast(levels)):
        part = refined(part)
    return part


def _outline(table: Table, read_mesh: Callable[[bool | float], Mesh]) -> Mesh:
    """The mesh as it is read, merged and scaled."""
    scale, merge = table.number("scale", 1.0, positive=True), table.get("merge", False)
    if not isinstance(merge, bool):
        merge = table.number("merge", positive=True) / scale
    mesh = read_mesh(merge)
    mesh = replace(mesh, points=mesh.points * scale)
    warn_of_gaps(table.origin, mesh, merge)
    return mesh


class _Unknowns:
    """The nodes that no wall holds, and the way from this rank's nodes to their rows. Every call is collective."""

    def __init__(self, case: Case, part: Part, walls: list[tuple[Wall, Array]], links: Matrix) -> None:
        holders = np.zeros(len(part.nodes), np.int64)
        for number, (wall, facets) in enumerate(walls, start=1):
            if wall.held:
                holders[facets] = number
        holders = part.directory.largest(holders)
        self.free, self.rises = (
            holders == 0,
            np.array([0.0, *(case.rise(wall) for wall, _ in walls)])[holders],
        )
        self.rows, count = unknown_rows(part, links, self.free)
        self.layout, self._order = Layout.even(count, part.comm), np.argsort(self.rows)[(~self.free).sum() :]

    def tall(self, block: Matrix) -> Matrix:
        """This rank's CSR rows of the sum of all ranks' blocks."""
        summed = self.layout.summed(self.rows[self._order], sp.csr_matrix(block)[self._order])
        summed.eliminate_zeros()
        return summed

    def square(self, matrix: Matrix) -> Matrix:
        matrix = matrix.tocsr()
        columns = self.rows.astype(np.int32 if self.layout.n < 2**31 else np.int64)[matrix.indices]
        entries = np.where(columns < 0, 0.0, matrix.data), columns.clip(0), matrix.indptr
        return self.tall(sp.csr_matrix(entries, shape=(matrix.shape[0], self.layout.n)))


def _assemble(table: Table, geometry: MeshGeometry, part: Part) -> LTPSystem:
    case, mesh, comm = geometry.case, part.mesh, part.comm
    (conductivities, capacities), walls = cell_materials(table, case, mesh), wall_facets(case, mesh)
    ports = mesh_ports(case, part, conductivities / capacities)
    axes = [axis for axis in range(mesh.dimension) if any(v[axis] for v in case.velocity.values())]
    with collectively(comm):
        mass, stiffness, transports, below_mass, below_stiffness = cell_matrices(
            mesh, conductivities, capacities, axes
        )
    unknowns = _Unknowns(case, part, walls, mass)
    if not (layout := unknowns.layout).n:
        raise table.error("walls", "hold every node at zero: refine the mesh, or free a wall")
    warn_of_unreached_sensors(case, part, mass, unknowns.free, ports)
    if case.velocity:
        speed = np.linalg.norm(over_a_period(case.velocity), axis=1).max()
        ratios = cell_sizes(mesh.points, mesh.cells) * capacities / conductivities
        warn_of_coarse_cells(case, speed * layout.max(ratios.max(initial=0.0)), comm)
    cooled = [(wall, facet_mass(mesh.points, f)) for wall, f in walls if wall.coefficient]

    def state_term(term: int) -> Matrix:
        losses = (wall.coefficient[term] * matrix for wall, matrix in cooled if term in wall.coefficient)
        total = _symmetric(sum(losses, sp.csr_matrix(stiffness.shape) if term else stiffness))
        if term in case.velocity:
            total = sum(
                (case.velocity[term][axis] * X for axis, X in zip(axes, transports, strict=True)), total
            )
        return -total

    E, excess = unknowns.square(_symmetric(mass)), unknowns.square(_symmetric(stiffness - below_stiffness))
    del mass, below_stiffness
    A = StateMatrix(
        tuple(unknowns.square(state_term(term)) for term in case.basis.terms), case.basis, case.period
    )
    B, Ct = (replace(port, layout=layout, parts=unknowns.tall(port.parts).tocsc()) for port in ports)
    lumped = diagonal_rows(unknowns.tall(below_mass[:, None]).toarray()[:, 0], layout)
    data = SparseSystem(layout, A, B, Ct, E, minorants=Minorants(excess, lumped))
    values = case.ambient + unknowns.rises
    held = float(layout.max(values[~unknowns.free].max(initial=-np.inf)))
    domain = SplitMeshDomain(
        held, layout, mesh.points, part.nodes, unknowns.rows, values, mesh.cells, part.cells
    )
    system = case.system(data, comm, geometry, domain)
    if case.has_temperatures:
        forcing = np.column_stack([state_term(term) @ unknowns.rises for term in case.basis.terms])
        for wall, matrix in cooled:
            coefficients = [wall.coefficient.get(term, 0.0) for term in case.basis.terms]
            forcing += case.rise(wall) * np.outer(matrix.sum(axis=1), coefficients)
        system.background = case.background(
            ports[1].project(values[:, None]).T, unknowns.tall(forcing).toarray()
        )
    return system


def mesh_system(table: Table, read_mesh: Callable[[bool | float], Mesh], comm: Comm) -> LTPSystem:
    """The system of a case that has a `mesh`, which `read_mesh(merge)` reads on rank 0."""
    table.only(*MESH_KEYS)
    case = outline = None
    with collectively(comm):
        if comm.rank == 0:
            case = read_case(table, (outline := _outline(table, read_mesh)).dimension)
            outline = with_named_groups(table, case, outline)
            warn_of_insulated_bodies(case, outline, wall_facets(case, outline))
    part = _own_part(table, outline, comm)
    return _assemble(table, MeshGeometry(comm.bcast(case), outline, part.cell_count), part)
