"""A picture of a case: its domain, its walls, and the paths of its sources and sensors."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.case import Case
from ltp_hpc.models.grids.finite_differences import GridGeometry
from ltp_hpc.models.meshes.finite_elements import MeshGeometry
from ltp_hpc.models.meshes.groups import wall_facets
from ltp_hpc.plots.text import literal

_WALL_COLORS = {"Dirichlet": "#222222", "Neumann": "#b0b0b0", "Robin": "#009e73"}
_PROBE_STYLES = {
    "source": (("#d55e00", "#cc3377", "#a07000"), "oDpH8X"),
    "sensor": (("#0072b2", "#332288", "#0099bb"), "^vs<>P"),
}
_MATERIAL_COLORS = ("#f4f4f4", "#c3cfe2", "#f2c9a0", "#cfe5b9", "#e6c3df", "#f3e8a6", "#b8e0dc")
_LEGEND_WIDTH = 60  # characters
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


def _draw_probes(axes: Any, case: Case, dimension: int) -> list[Any]:
    """Each path, with a mark where it starts; on a line, time is the second axis. Returns what the legend shows."""
    fractions, handles = np.linspace(0, 1, 1001), list[Any]()
    for role, probes in (("source", case.sources), ("sensor", case.sensors)):
        colors, markers = _PROBE_STYLES[role]
        # Names beside the marks would overprint where those are close.
        own_styles = len(probes) <= len(markers)
        for j, probe in enumerate(probes):
            color, marker = (colors[j % len(colors)], markers[j]) if own_styles else (colors[0], markers[0])
            points, start = probe.path.trace(200), probe.path(np.zeros(1))[0]
            if dimension == 1:
                points, start = np.column_stack([probe.path(fractions), fractions]), np.append(start, 0.0)
            axes.plot(*points.T, color=color, linewidth=1.5, zorder=5)
            label = probe.name if own_styles and (len(probes) > 1 or probe.name != f"{role} 0") else role
            on_top = {"zorder": 6, "clip_on": False, "in_layout": False, "label": literal(label)}
            marks = axes.plot(*start[:, None], marker, color=color, markeredgecolor="white", ms=9, **on_top)
            handles += marks if own_styles or not j else []
            if dimension == 2 and probe.width and not probe.wall:
                angles = np.linspace(0, 2 * np.pi, 60)
                spot = start[:, None] + probe.width * np.array([np.cos(angles), np.sin(angles)])
                axes.fill(*spot, color=color, alpha=0.25, linewidth=0, zorder=4)
    return handles


def _material_colors(mesh: Any) -> tuple[Array, dict[str, str]]:
    """The colour of each cell, and of each material that the case names."""
    from matplotlib.colors import to_rgba_array

    index, names = np.zeros(len(mesh.cells), int), list(mesh.regions)
    for j, name in enumerate(names):
        index[mesh.regions[name]] = 1 + j % (len(_MATERIAL_COLORS) - 1)
    shown = {name: _MATERIAL_COLORS[1 + j] for j, name in enumerate(names[: len(_MATERIAL_COLORS) - 1])}
    rest = {"default material": _MATERIAL_COLORS[0]} if names and not index.all() else {}
    return to_rgba_array(_MATERIAL_COLORS)[index], shown | rest


def _cells_behind(mesh: Any, facets: Array) -> Array:
    """A cell that each facet is a face of."""
    n = len(mesh.points)
    holds = [
        sp.csr_matrix((np.ones(X.size), X.ravel(), X.shape[1] * np.arange(len(X) + 1)), (len(X), n))
        for X in (facets, mesh.cells)
    ]
    for matrix in holds:
        matrix.sum_duplicates()
    return np.ravel((holds[0].sign() @ holds[1].sign().T).argmax(axis=1))


def _draw_line(axes: Any, walls: list[tuple[str, Array]]) -> None:
    for kind, corners in walls:
        axes.axvline(corners.item(), color=_WALL_COLORS[kind], linewidth=3)
    axes.set(xlabel="x", ylabel="t / T", ylim=(0, 1))


def _draw_plane(axes: Any, walls: list[tuple[str, Array]], mesh: Any) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    if mesh is not None and (len(mesh.cells) <= _MOST_DRAWN_CELLS or mesh.regions):
        edges = "#bbbbbb" if len(mesh.cells) <= _MOST_DRAWN_CELLS else "face"
        style = {
            "facecolors": _material_colors(mesh)[0],
            "edgecolors": edges,
            "linewidths": 0.4,
            "rasterized": True,
        }
        axes.add_collection(PolyCollection(mesh.points[mesh.cells], **style))
    for kind, edges in walls:
        axes.add_collection(
            LineCollection(edges, colors=_WALL_COLORS[kind], linewidths=3, capstyle="round", zorder=3)
        )
    axes.autoscale()
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    axes.locator_params(nbins=5)


def _draw_solid(axes: Any, walls: list[tuple[str, Array]], mesh: Any, facets: list[Array]) -> None:
    """Faces have the colour of their material, with edges in that of their wall; or else of their wall."""
    from matplotlib.colors import to_rgba
    from matplotlib.ticker import MaxNLocator
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    faces = np.concatenate([corners for _, corners in walls])
    colors = np.concatenate([[to_rgba(_WALL_COLORS[kind], 0.18)] * len(corners) for kind, corners in walls])
    lines: Any = "#777777"
    if mesh is not None and mesh.regions:
        lines, colors = (
            colors * [1, 1, 1, 4],
            _material_colors(mesh)[0][_cells_behind(mesh, np.concatenate(facets))],
        )
    edges = 0.8 if len(faces) <= 6 else 0.15 if len(faces) <= _MOST_DRAWN_CELLS else 0.0
    axes.add_collection3d(Poly3DCollection(faces, facecolors=colors, edgecolors=lines, linewidths=edges))
    low, high = faces.min(axis=(0, 1)), faces.max(axis=(0, 1))
    extents = high - low
    for name, axis, a, b in zip("xyz", (axes.xaxis, axes.yaxis, axes.zaxis), low, high, strict=True):
        axes.set(**{f"{name}lim": (a, b)})
        axis.set_label_text(name)
        axis.labelpad = 6 + 16 * (b - a) / extents.max()
        # Ticks at the ends of two axes would meet in the corner.
        ticks = MaxNLocator(4).tick_values(a, b)
        inner = ticks[np.abs(ticks - (a + b) / 2) < 0.45 * (b - a)]
        axis.set_ticks(inner if b - a > extents.max() / 4 and len(inner) else [b])
        axis.pane.fill = False
    axes.set_box_aspect(extents, zoom=0.8)
    axes.tick_params(labelsize="small")
    axes.grid(False)


def draw_geometry(figure: Any, geometry: GridGeometry | MeshGeometry) -> None:
    """Draw into an empty Matplotlib figure or subfigure. Call it on rank 0 only."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if isinstance(geometry, GridGeometry):
        mesh, walls, facets = None, _box_walls(geometry), []
        title = f"Grid of {' × '.join(str(span.interior) for span in geometry.spans)} points"
    else:
        mesh = geometry.outline
        walled = [pair for pair in wall_facets(geometry.case, mesh) if len(pair[1])]
        kinds, facets = map(list, zip(*walled, strict=True))
        walls = [(wall.kind, mesh.points[some]) for wall, some in zip(kinds, facets, strict=True)]
        title = f"Mesh of {geometry.cell_count:,} cells"
        title += "" if geometry.cell_count == len(mesh.cells) else ", drawn before refinement"
    dimension = walls[0][1].shape[2]
    # The legend has axes of its own, so that it is never cut off, whatever lays the figure out.
    above, below = figure.add_gridspec(2, 1, height_ratios=[6, 1])
    if dimension == 3:
        axes = figure.add_subplot(above, projection="3d", computed_zorder=False)
        _draw_solid(axes, walls, mesh, facets)
    elif dimension == 2:
        _draw_plane(axes := figure.add_subplot(above), walls, mesh)
    else:
        _draw_line(axes := figure.add_subplot(above), walls)
    handles = _draw_probes(axes, geometry.case, dimension)
    for kind in sorted({kind for kind, _ in walls}):
        handles.append(Line2D([], [], color=_WALL_COLORS[kind], linewidth=3, label=f"{kind} wall"))
    for name, color in _material_colors(mesh)[1].items() if mesh is not None else ():
        handles.append(Patch(facecolor=color, edgecolor="#999999", label=literal(name)))
    key = figure.add_subplot(below)
    labels = [
        x if len(x) <= _LEGEND_WIDTH else x[: _LEGEND_WIDTH - 1] + "…"
        for x in (x.get_label() for x in handles)
    ]
    columns = min(max(_LEGEND_WIDTH // (max(map(len, labels)) + 2), 1), 3)
    legend = key.legend(handles, labels, loc="upper center", ncol=columns, frameon=False, fontsize="small")
    legend.set_in_layout(False)
    below.get_gridspec().set_height_ratios([6, max(0.3 * -(-len(labels) // columns), 1)])
    key.set_axis_off()
    axes.set_title(title)
