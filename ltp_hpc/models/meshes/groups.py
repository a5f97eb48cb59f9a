"""What a case says of a mesh's groups: which facets are which wall, and which cells are of which material."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ltp_hpc.errors import suggestion
from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.case import MATERIAL_KEYS, SIDES, Case, Wall, read_material
from ltp_hpc.models.meshes.mesh import Mesh
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.progress import warn
from ltp_hpc.text import listed


def _sides(mesh: Mesh) -> dict[str, Array]:
    """`xmin`, `xmax`, ... for the facets on the bounding box, so that a mesh needs no groups."""
    sides = {}
    for axis, (names, bounds) in enumerate(zip(SIDES, mesh.bounds, strict=False)):
        for name, bound in zip(names, bounds, strict=True):
            flat = np.abs(mesh.points[:, axis] - bound) <= 1e-7 * (bounds[1] - bounds[0])
            if len(facets := np.flatnonzero(flat[mesh.facets].all(axis=1))):
                sides[name] = facets
    return sides


def _chosen(
    table: Table, uses: Iterable[tuple[str, str]], groups: dict[str, Array], kind: str
) -> dict[str, Array]:
    """The group that each key names. Capitals do not matter, as in Abaqus, unless they tell two groups apart."""
    chosen = {}
    for key, name in uses:
        alike = [name] if name in groups else [other for other in groups if other.lower() == name.lower()]
        if len(alike) != 1:
            raise table.error(
                key, f"names no group of {kind} in {table.text('mesh')}: {suggestion(name, groups)}"
            )
        chosen[name] = groups[alike[0]]
    return chosen


def with_named_groups(table: Table, case: Case, mesh: Mesh) -> Mesh:
    """The mesh with only the groups that the case uses, under the case's names for them."""
    own = {name.lower() for name in mesh.surfaces}
    known = {name: facets for name, facets in _sides(mesh).items() if name not in own} | mesh.surfaces
    walls = [(f"walls.{name}", name) for name in case.walls if name != "default" or name in known]
    walls += [(f"{probe.key}.wall", probe.wall) for probe in case.probes if probe.wall]
    surfaces = _chosen(table, walls, known, "edges" if mesh.dimension == 2 else "faces")
    materials = [(f"materials.{name}", name) for name in table.table("materials")]
    regions = _chosen(table, materials, mesh.regions, "cells")
    used = {name.lower() for name in (*surfaces, *regions)}
    for name, doubt in mesh.doubts.items():
        if name.lower() in used:
            warn(f"{case.origin}: in {table.text('mesh')}, {name!r} {doubt}")
    _warn_of_default_material(table, case, mesh, regions)
    return replace(mesh, regions=regions, surfaces=surfaces)


def _warn_of_default_material(table: Table, case: Case, mesh: Mesh, named: dict[str, Array]) -> None:
    plain = np.ones(len(mesh.cells), bool)
    for name, cells in reversed(named.items()):
        if not plain[cells].any():
            warn(f"{case.origin}: the material {name!r} is on no cell, as later ones cover it: put it last")
        plain[cells] = False
    stated = any(key in table for key in MATERIAL_KEYS)
    if not plain.any() or (stated and not named and len(mesh.materials) < 2):
        return
    left = [
        name
        for name, cells in mesh.regions.items()
        if plain[cells].all() and (len(cells) < len(plain) or name in mesh.materials)
    ]
    left.sort(key=lambda name: name not in mesh.materials)
    one_name_each = {mesh.regions[name].tobytes(): name for name in reversed(left)}
    left = list(one_name_each.values())[::-1]
    default = f"the default material, k = {case.material.conductivity:g} and c = {case.material.capacity:g}"
    if left := [name for name in left if name in mesh.materials] or left:
        unread = ", as materials in the mesh's file are not read" * (left[0] in mesh.materials)
        warn(
            f"{case.origin}: the cells of {listed(map(repr, left))} have only {default}{unread}: "
            "give each group a table under `materials`, which may be empty if that is meant"
        )
    elif named and not stated:
        warn(
            f"{case.origin}: {plain.sum()} cells are in none of the `materials`, and have {default}: "
            "if that is meant, give `conductivity` at the top of the case"
        )


def wall_facets(case: Case, mesh: Mesh) -> list[tuple[Wall, Array]]:
    """Each wall with its facets, if any. A facet in several groups belongs to the last one that the case names."""
    named = [name for name in case.walls if name in mesh.surfaces]
    owner = np.where(mesh.outer, 0, -1)
    for index, name in enumerate(named, start=1):
        owner[mesh.surfaces[name]] = index
    walls = [case.walls.get("default", Wall(False, {})), *(case.walls[name] for name in named)]
    return [(wall, mesh.facets[owner == j]) for j, wall in enumerate(walls)]


def cell_materials(table: Table, case: Case, mesh: Mesh) -> Array:
    """The conductivity and the capacity of each cell, as two rows."""
    values = np.repeat([[case.material.conductivity], [case.material.capacity]], len(mesh.cells), axis=1)
    for name in (materials := table.table("materials")):
        material = read_material(materials.table(name).only(*MATERIAL_KEYS), case.material)
        values[:, mesh.regions[name]] = [[material.conductivity], [material.capacity]]
    return values
