"""A field as pictures: the whole of a line or a plane, or two cuts through the hot spot of a solid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltp_hpc.analysis.simulation.time_response import HotSpot
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.models.domains import GridDomain, MeshDomain
from ltp_hpc.models.meshes.probes import Locator
from ltp_hpc.systems.field import Field

_PIXELS, _FEWEST_PIXELS = 220, 50  # along the longer and the shorter side
_OUTSIDE = 1e-6  # of a cell


@dataclass(frozen=True, eq=False)
class Section:
    """`values` on the product of the `coordinates` along some `axes`. They are NaN outside the body."""

    axes: tuple[int, ...]
    coordinates: list[Array]
    values: Array


def _planes(extents: Array) -> list[tuple[int, ...]]:
    """For a solid: its broad side, and then its longest and its shortest axis."""
    if len(extents) < 3:
        return [tuple(range(len(extents)))]
    longest, middle, shortest = np.argsort(-np.round(extents / extents.max(), 6), kind="stable").tolist()
    return [tuple(sorted((longest, middle))), (longest, shortest)]


def _on_grid(grid: GridDomain, layout: Layout, spot: HotSpot, axes: tuple[int, ...]) -> Section:
    """Each rank gives only its own part of the plane."""
    place, indices = spot.place or grid.bounds.mean(axis=1), []
    for axis, (nodes, (low, _), size) in enumerate(zip(grid.axes, grid.padding, grid.shape, strict=True)):
        indices.append(
            np.arange(size) if axis in axes else [np.abs(nodes[low:][:size] - place[axis]).argmin()]
        )
    rows = np.ravel_multi_index(np.ix_(*indices), grid.shape) - layout.start
    values, own = np.zeros(rows.shape), (rows >= 0) & (rows < layout.local)
    values[own] = spot.field[rows[own]]
    padding = [held if axis in axes else (0, 0) for axis, held in enumerate(grid.padding)]
    values = np.pad(layout.sum(values), padding, constant_values=np.nan_to_num(grid.walls))
    values = np.moveaxis(values, axes, range(len(axes))).reshape([grid.counts[axis] for axis in axes])
    return Section(axes, [grid.axes[axis] for axis in axes], values)


def _on_mesh(mesh: MeshDomain, unknowns: Array) -> list[Section]:
    nodal, sections = mesh.nodal(unknowns), []
    place, low, extents = mesh.points[nodal.argmax()], mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
    for axes in _planes(extents):
        counts = (
            max(round(_PIXELS * extents[axis] / extents[list(axes)].max()), _FEWEST_PIXELS) for axis in axes
        )
        coordinates = [
            low[axis] + np.linspace(0, extents[axis], count) for axis, count in zip(axes, counts, strict=True)
        ]
        points = np.tile(place, (*map(len, coordinates), 1))
        points[..., axes] = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1)
        heights = np.delete(mesh.points - place, axes, axis=1).sum(axis=1)[mesh.cells]
        locator = Locator(mesh.points, mesh.cells[(heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)])
        cells, depths, weights = locator.locate(points.reshape(-1, len(place)))
        values = np.where(depths > -_OUTSIDE, (weights * nodal[locator.elements[cells]]).sum(axis=1), np.nan)
        sections.append(Section(axes, coordinates, values.reshape(points.shape[:-1])))
    return sections


def sections_of(field: Field, spot: HotSpot) -> list[Section]:
    """Collective."""
    domain, layout = field.domain and field.domain.whole(), field.layout
    if isinstance(domain, GridDomain):
        return [_on_grid(domain, layout, spot, axes) for axes in _planes(np.ptp(domain.bounds, axis=1))]
    return on_root(layout.comm, _on_mesh, domain, layout.gather(spot.field)) if domain else []


def draw_sections(figure: Any, sections: list[Section], spot: HotSpot) -> None:
    """Draw into an empty Matplotlib figure or subfigure."""
    panels = figure.subplots(len(sections), squeeze=False, height_ratios=[3, 1][: len(sections)])[:, 0]
    lowest = min(np.nanmin(section.values) for section in sections)
    for axes, section in zip(panels, sections, strict=True):
        names = ["xyz"[axis] for axis in section.axes]
        if len(names) == 1:
            axes.plot(*section.coordinates, section.values)
            axes.set(xlabel="x", ylabel="temperature")
            continue
        colors = {"cmap": "inferno", "vmin": lowest, "vmax": spot.value, "rasterized": True}
        picture = axes.pcolormesh(*section.coordinates, section.values.T, shading="gouraud", **colors)
        axes.set(xlabel=names[0], ylabel=names[1], aspect="equal" if section is sections[0] else "auto")
        axes.grid(False)
        axes.locator_params(nbins=5 if section is sections[0] else 3)
        if spot.place:
            ring = {
                "markersize": 14,
                "fillstyle": "none",
                "color": "#00bfc4",
                "clip_on": False,
                "in_layout": False,
            }
            axes.plot(*(spot.place[axis] for axis in section.axes), "o", **ring)
    if len(sections[0].axes) == 2:
        figure.colorbar(picture, ax=panels, label="temperature", shrink=0.8)
    place = f", at ({', '.join(f'{x:.3g}' for x in spot.place)})" if spot.place else ""
    panels[0].set_title(f"Hottest moment: {spot.value:.4g} at t = {spot.time:.4g}{place}")
