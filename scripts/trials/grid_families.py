"""Families that reach the product as TOML cases. Their matrices are built here, from docs/cases.md."""

from __future__ import annotations

import numpy as np

from trials import parts
from trials.model import Model, Variables
from trials.parts import Random, decades, kronecker_sum, pick, point, transport
from trials.references import tridiagonal_exponent


def _case(
    rng: Random, grid: list[int], diffusivity: float, velocity: str, T: float, moving: bool
) -> tuple[str, Variables]:
    """The unit square with Dirichlet walls, and its ports: a point source, and a point sensor downstream."""
    source, sensor = rng.uniform(0.3, 0.45, 2).tolist(), rng.uniform(0.5, 0.75, 2).tolist()
    samples, radius, cells = int(rng.integers(5, 26)), rng.uniform(0.03, 0.1), np.prod(np.add(grid, 1))

    def weights(x: float, y: float) -> np.ndarray:
        return np.kron(point(grid[0], x), point(grid[1], y))

    variables = {"C": weights(*sensor)[None], "period": T}
    if moving:
        angles = 2 * np.pi * np.arange(samples) / samples
        path = source + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        variables["Bt"] = cells * np.column_stack([weights(*at) for at in path])[:, None]
    else:
        variables["B"] = cells * weights(*source)[:, None]
    lines = [
        "domain = [[0.0, 1.0], [0.0, 1.0]]",
        f"grid = {grid}",
        f"period = {T!r}",
        *([f"samples = {samples}"] if moving else []),
        f"diffusivity = {diffusivity!r}",
        f"velocity = {velocity}",
        "[[sources]]",
        f"circle = {{ center = {source}, radius = {radius!r} }}" if moving else f"at = {source}",
        "[[sensors]]",
        f"at = {sensor}",
    ]
    return "\n".join(lines) + "\n", variables


def grid_flow(rng: Random) -> Model:
    """A steady wind over a plate. Most grids are large enough for geometric multigrid."""
    grid = rng.integers(*pick(rng, (8, 24), (34, 60), (34, 60), (70, 110)), 2).tolist()
    diffusivity = decades(rng, 1e-5, 10)
    # At exactly 2, the eigenvalues would depend on how the product rounds its own matrices.
    peclet = np.minimum([parts.cell_peclet(rng), pick(rng, 0, 1) * parts.cell_peclet(rng)], 1.98)
    X, Y = (diffusivity * transport(m, p) for m, p in zip(grid, peclet, strict=True))
    velocity = (diffusivity * peclet * np.add(grid, 1)).tolist()
    case, ends = _case(rng, grid, diffusivity, str(velocity), parts.any_period(rng), rng.random() < 0.7)
    axes = X.toarray(), Y.toarray()
    return Model({"A": kronecker_sum(X, Y)} | ends, tridiagonal_exponent(X, Y), case, axes)


def grid_stirred(rng: Random) -> Model:
    """A plate under a wind that turns."""
    grid, T = pick(rng, rng.integers(4, 8, 2), rng.integers(9, 11, 2)).tolist(), parts.any_period(rng)
    diffusivity = decades(rng, 1e-4, 0.5) / T
    speed = rng.uniform(0.3, 1.5) * diffusivity * (min(grid) + 1)
    drift = rng.uniform(0, 0.3) * speed
    X, Y = (diffusivity * transport(m) for m in grid)
    along, across = (speed * (transport(m, 1) - transport(m)) / (m + 1) for m in grid)
    velocity = f"{{ mean = [{drift!r}, 0.0], cos1 = [{speed!r}, 0.0], sin1 = [0.0, {speed!r}] }}"
    case, ends = _case(rng, grid, diffusivity, velocity, T, rng.random() < 0.3)
    A = kronecker_sum(X + drift / speed * along, Y)
    waves = {"A_cos1": kronecker_sum(along, 0 * Y), "A_sin1": kronecker_sum(0 * X, across)}
    return Model({"A": A} | waves | ends, case=case)
