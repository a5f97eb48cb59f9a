"""How a deck moves and turns coordinates: by the data of an *INSTANCE, or by a *SYSTEM."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.readers.abaqus_cards import Card


@dataclass(frozen=True)
class Placement:
    """The rows of `axes` are where the unit vectors go, and `origin` is where zero goes."""

    origin: Array = field(default_factory=lambda: np.zeros(3))
    axes: Array = field(default_factory=lambda: np.eye(3))

    def __call__(self, points: Array) -> Array:
        return points @ self.axes + self.origin


def _unit(card: Card, vector: Array) -> Array:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise card.error("gives points that define no axis")
    return vector / length


def instance_placement(card: Card) -> Placement:
    """A translation, and then a turn by an angle in degrees about the line from a point a to a point b."""
    from scipy.spatial.transform import Rotation

    lengths, table = [len(row) for row in card.rows()], card.numbers(7)
    if lengths == [7]:  # after a blank line for no translation
        lengths, table = [0, 7], np.vstack([np.zeros(7), table])
    if lengths[:1] > [3] or lengths[1:] not in ([], [7]):
        raise card.error("needs a line of 3 numbers for its translation, and may have one of 7 for its turn")
    shift = table[0, :3] if lengths else np.zeros(3)
    if len(lengths) < 2 or not table[1, 6]:
        return Placement(shift)
    a, b, angle = table[1, :3], table[1, 3:6], np.radians(table[1, 6])
    axes = Rotation.from_rotvec(angle * _unit(card, b - a)).as_matrix().T
    return Placement((shift - a) @ axes + a, axes)


def local_system(card: Card) -> Placement:
    """An origin, a point on the x axis, and one in the xy plane. Without the last, z stays as it is."""
    rows, table = card.rows(), card.numbers(6)
    if not rows or len(rows[0]) <= 3:
        return Placement(table[0, :3]) if rows else Placement()
    origin, along = table[0, :3], table[0, 3:] - table[0, :3]
    z = _unit(card, np.cross(along, table[1, :3] - origin)) if len(rows) > 1 else np.array([0.0, 0.0, 1.0])
    y = _unit(card, np.cross(z, along))
    return Placement(origin, np.array([np.cross(y, z), y, z]))
