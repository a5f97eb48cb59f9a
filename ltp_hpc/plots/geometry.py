"""A picture of a case: its domain, its walls, and the paths of its sources and sensors."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.case import Case
from ltp_hpc.models.grids.finite_differences import GridGeometry
from ltp_hpc.models.meshes.finite_elements import MeshGeometry
from ltp_hpc.models.meshes.groups import wall_facets

_WALL_COLORS = {"Dirichlet": "#222222", "Neumann": "#b0b0b0", "Robin": "#009e73"}
_PROBE_STYLES = {"source": ("#d55e00", "o"), "sensor": ("#0072b2", "^")}
_MOST_DRAWN_CELLS = 30000  # beyond this, edges merge into grey and only slow the drawing


def _box_walls(geometry: GridGeometry) -> list[tuple[str, Array]]:
    """The kind of each wall, and its corners in order, as (facet, corner, coordinate)."""
    bounds, walls = geometry.bounds, []
    ring = list(itertools.product((0, 1), repeat=len(bounds) - 1))
    ring[2:] = ring[:1:-1]
    for axis, span in enumerate(geometry.spans):
        for end, wall in enumerate(span.walls):
            corners = [bounds[range(len(bounds)), [*ends[:axis], end, *ends[axis:]]] for ends in ring]
            walls.append((wall.kind, np.array([corners])))
    return walls


def _draw_probes(axes: Any, case: Case, dimension: int) -> None:
    """Each path, with a mark where it starts. On a line, time is the second axis."""
    from matplotlib.patheffects import withStroke

    fractions = np.linspace(0, 1, 1001)
    for role, probes in (("source", case.sources), ("sensor", case.sensors)):
        color, marker = _PROBE_STYLES[role]
        for probe in probes:
            points = probe.path.trace(200)
            start = probe.path(np.zeros(1))[0]
            if dimension == 1:
                points, start = np.column_stack([probe.path(fractions), fractions]), np.append(start, 0.0)
            axes.plot(*points.T, color=color, linewidth=1.5, zorder=5)
            on_top = {"zorder": 6, "clip_on": False, "in_layout": False}
            axes.plot(*start[:, None], marker, color=color, markeredgecolor="white", ms=8, **on_top)
            if dimension == 2 and probe.width and not probe.wall:
                angles = np.linspace(0, 2 * np.pi, 60)
                spot = start[:, None] + probe.width * np.array([np.cos(angles), np.sin(angles)])
                axes.fill(*spot, color=color, alpha=0.25, linewidth=0, zorder=4)
            if len(case.probes) > 2 or probe.name != f"{role} 0":
                style = {"color": color, "fontsize": "small", "va": "bottom", "zorder": 7}
                label = axes.text(*start, f"  {probe.name}", parse_math=False, in_layout=False, **style)
                label.set_path_effects([withStroke(linewidth=2.5, foreground="white")])


def _draw_line(axes: Any, walls: list[tuple[str, Array]]) -> None:
    for kind, corners in walls:
        axes.axvline(corners.item(), color=_WALL_COLORS[kind], linewidth=3)
    axes.set(xlabel="x", ylabel="t / T", ylim=(0, 1))


def _draw_plane(axes: Any, walls: list[tuple[str, Array]], mesh: Any) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    if mesh is not None and len(mesh.cells) <= _MOST_DRAWN_CELLS:
        style = {"facecolors": "none", "edgecolors": "#dddddd", "linewidths": 0.5}
        axes.add_collection(PolyCollection(mesh.points[mesh.cells], **style))
    for kind, edges in walls:
        axes.add_collection(
            LineCollection(edges, colors=_WALL_COLORS[kind], linewidths=3, capstyle="round", zorder=3)
        )
    axes.autoscale()
    axes.set(xlabel="x", ylabel="y", aspect="equal")


def _draw_solid(axes: Any, walls: list[tuple[str, Array]]) -> None:
    from matplotlib.colors import to_rgba
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    faces = np.concatenate([corners for _, corners in walls])
    colors = np.concatenate([[to_rgba(_WALL_COLORS[kind], 0.18)] * len(corners) for kind, corners in walls])
    edges = 0.8 if len(faces) <= 6 else 0.1 if len(faces) <= _MOST_DRAWN_CELLS else 0.0
    axes.add_collection3d(Poly3DCollection(faces, facecolors=colors, edgecolors="#777777", linewidths=edges))
    low, high = faces.min(axis=(0, 1)), faces.max(axis=(0, 1))
    extents = high - low
    for name, axis, a, b in zip("xyz", (axes.xaxis, axes.yaxis, axes.zaxis), low, high, strict=True):
        axes.set(**{f"{name}lim": (a, b), f"{name}label": name})
        if intervals := round(4 * (b - a) / extents.max()):
            axis.get_major_locator().set_params(nbins=intervals)
        else:
            axis.set_ticks([b])
        axis.pane.fill = False
    axes.set_box_aspect(extents, zoom=0.95)
    axes.tick_params(labelsize="small")
    axes.grid(False)


def draw_geometry(figure: Any, geometry: GridGeometry | MeshGeometry) -> None:
    """Draw into an empty Matplotlib figure or subfigure. Call it on rank 0 only."""
    from matplotlib.lines import Line2D

    if isinstance(geometry, GridGeometry):
        mesh, walls = None, _box_walls(geometry)
        title = f"Grid of {' × '.join(str(span.interior) for span in geometry.spans)} points"
    else:
        mesh = geometry.outline
        walls = [(wall.kind, mesh.points[facets]) for wall, facets in wall_facets(geometry.case, mesh)]
        title = f"Mesh of {len(geometry.mesh.cells):,} cells"
        title += "" if geometry.mesh is mesh else ", drawn before refinement"
    dimension = walls[0][1].shape[2]
    # The legend has axes of its own, so that it is never cut off, whatever lays the figure out.
    above, below = figure.add_gridspec(2, 1, height_ratios=[12, 1])
    if dimension == 3:
        axes = figure.add_subplot(above, projection="3d", computed_zorder=False)
        _draw_solid(axes, walls)
    elif dimension == 2:
        _draw_plane(axes := figure.add_subplot(above), walls, mesh)
    else:
        _draw_line(axes := figure.add_subplot(above), walls)
    _draw_probes(axes, geometry.case, dimension)
    handles = [
        Line2D([], [], color=c, marker=marker, label=role) for role, (c, marker) in _PROBE_STYLES.items()
    ]
    kinds = sorted({kind for kind, _ in walls})
    handles += [Line2D([], [], color=_WALL_COLORS[kind], linewidth=3, label=f"{kind} wall") for kind in kinds]
    key = figure.add_subplot(below)
    key.legend(handles=handles, loc="upper center", ncol=3, frameon=False, fontsize="small")
    key.set_axis_off()
    axes.set_title(title)
