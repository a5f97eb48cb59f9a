"""What grids and meshes share: c (z_t + v·∇z) = ∇·(k ∇z) + sources, with walls and sensors."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.models.domains import Domain
from ltp_hpc.models.probes import Probe, read_probes
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.progress import warn
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.field import Field
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import SparseSystem
from ltp_hpc.systems.system import LTPSystem, wrap

MATERIAL_KEYS = ("diffusivity", "conductivity", "capacity")
CASE_KEYS = (
    "format_version",
    "period",
    "samples",
    "velocity",
    "walls",
    "sources",
    "sensors",
    "ambient",
    "initial",
    *MATERIAL_KEYS,
)
SIDES = (("xmin", "xmax"), ("ymin", "ymax"), ("zmin", "zmax"))
_WALL_TYPES = ("dirichlet", "neumann", "robin")

Series: TypeAlias = dict[int, Any]  # the non-zero Fourier terms, numbered as in TermBasis


@dataclass(frozen=True)
class Material:
    conductivity: float = 1.0
    capacity: float = 1.0


@dataclass(frozen=True, eq=False)
class Wall:
    """z = `temperature` if `held`; otherwise k ∂z/∂n + coefficient(t) (z - `temperature`) = 0. None is the ambient."""

    held: bool
    coefficient: Series
    temperature: float | None = None

    @property
    def kind(self) -> str:
        return "Dirichlet" if self.held else "Robin" if self.coefficient else "Neumann"


@dataclass(frozen=True, eq=False)
class Case:
    """Everything but the domain. `origin` names the file or the built-in model in messages."""

    origin: str
    period: float | None
    samples: int | None
    material: Material
    velocity: Series
    walls: dict[str, Wall]
    sources: tuple[Probe, ...]
    sensors: tuple[Probe, ...]
    ambient: float = 0.0
    initial: float | None = None
    # The shortest period at which the cells under each source are thin enough, as far as this rank knows.
    resolved: dict[str, float] = field(default_factory=dict, compare=False)

    def rise(self, wall: Wall) -> float:
        """Of a wall's temperature above the ambient. The states are such rises."""
        return 0.0 if wall.temperature is None else wall.temperature - self.ambient

    @property
    def has_temperatures(self) -> bool:
        return bool(self.ambient or self.initial is not None or any(map(self.rise, self.walls.values())))

    def system(self, data: SparseSystem, comm: Comm, geometry: Any, domain: Domain) -> LTPSystem:
        """The system of this case with these matrices, but for its `background`."""
        field = Field(
            data.layout, np.broadcast_to(self.ambient, data.layout.local), domain=domain, held=domain.held
        )
        inputs, outputs = (
            tuple(probe.channel for probe in probes) for probes in (self.sources, self.sensors)
        )
        return wrap(data, comm, geometry=geometry, field=field, input_names=inputs, output_names=outputs)

    def background(self, offset: PeriodicMatrix, forcing: Array) -> Background:
        """From what the sensors see if all states are zero, and from this rank's rows of the walls' heat."""
        initial, ones = self.ambient if self.initial is None else self.initial, np.ones(len(forcing))
        # A reduced model pays for an initial temperature that can be changed, so only a case that has one gets it.
        warming = None if self.initial is None else ones
        return Background(
            offset.trimmed(1e-13), forcing, self.basis, (initial - self.ambient) * ones, initial, warming
        )

    @property
    def probes(self) -> tuple[Probe, ...]:
        return self.sources + self.sensors

    @property
    def basis(self) -> TermBasis:
        """The Fourier terms of A."""
        terms = {0}.union(self.velocity, *(wall.coefficient for wall in self.walls.values()))
        return TermBasis(tuple(sorted(terms, key=lambda term: (abs(term), term < 0))))


def over_a_period(series: Series) -> Array:
    """The values of a non-empty series at 256 times, time first."""
    basis = TermBasis(tuple(series))
    weights = np.array([basis.weights(phase) for phase in np.linspace(0, 2 * np.pi, 256, endpoint=False)])
    return weights @ np.array(list(series.values()))


def warn_of_coarse_cells(case: Case, peclet: float, comm: Comm = None) -> None:
    if peclet > 2:
        warn(
            f"{case.origin}: the cell Péclet number is {peclet:.3g}, and above 2 the field can oscillate "
            "from node to node: use smaller cells",
            comm,
        )


def warn_of_insulation(case: Case, walls: Iterable[Wall], comm: Comm = None) -> None:
    if all(wall.kind == "Neumann" for wall in walls):
        warn(
            f"{case.origin}: every wall is insulated, so heat never leaves: "
            "if that is meant, norms and reductions need --keep-unstable",
            comm,
        )


def _series(table: Table, key: str, read: Callable[[Table, str], Any]) -> Series:
    """A constant, or a table of `mean`, `cos1`, `sin1`, `cos2`, ..."""
    if not table.is_table(key):
        series = {0: read(table, key)}
    else:
        terms = table.table(key)
        numbers = {"mean": 0, "cos1": 1, "sin1": -1, "cos2": 2, "sin2": -2}
        for name in terms:
            if match := re.fullmatch(r"(cos|sin)([1-9][0-9]{0,3})", str(name)):
                numbers[name] = int(match[2]) * (1 if match[1] == "cos" else -1)
        series = {numbers[name]: read(terms, name) for name in terms.only(*numbers)}
    return {term: value for term, value in series.items() if np.any(value)}


def read_material(table: Table, inherited: Material) -> Material:
    if "diffusivity" in table and "conductivity" in table:
        raise table.error("diffusivity", "is conductivity / capacity: give it or the conductivity, not both")
    capacity = table.number("capacity", inherited.capacity, positive=True)
    if "diffusivity" in table:
        return Material(capacity * table.number("diffusivity", positive=True), capacity)
    return Material(table.number("conductivity", inherited.conductivity, positive=True), capacity)


def _wall(walls: Table, name: str) -> Wall:
    if walls.is_table(name):
        table = walls.table(name).only("type", "coefficient", "temperature")
        usual = "dirichlet" if "temperature" in table and "coefficient" not in table else "robin"
        kind = table.text("type", usual, choices=_WALL_TYPES)
    else:
        table, kind = Table({}, walls.origin), walls.text(name, choices=_WALL_TYPES)
    if (kind == "robin") != ("coefficient" in table):
        example = '{ type = "robin", coefficient = 5.0 }'
        raise walls.error(name, f"takes a coefficient if, and only if, it is a Robin wall: write {example}")
    coefficient = _series(table, "coefficient", Table.number) if kind == "robin" else {}
    if coefficient and (values := over_a_period(coefficient)).min() < -1e-12 * values.max():
        raise table.error("coefficient", f"falls to {values.min():.6g}, but must not be negative")
    if kind == "neumann" and "temperature" in table:
        raise table.error("temperature", "means nothing on an insulated wall: leave it out")
    return Wall(kind == "dirichlet", coefficient, table.number("temperature", None))


def read_case(table: Table, dimension: int) -> Case:
    """The caller checks the names of the top-level keys and of the walls, which depend on the domain."""
    walls = table.table("walls")
    case = Case(
        table.origin,
        table.number("period", None, positive=True),
        table.integer("samples", None, least=1),
        read_material(table, Material()),
        _series(table, "velocity", lambda t, key: t.array(key, (dimension,))) if "velocity" in table else {},
        {name: _wall(walls, name) for name in walls},
        read_probes(table, "sources", dimension),
        read_probes(table, "sensors", dimension),
        table.number("ambient", 0.0),
        table.number("initial", None),
    )
    if case.period is None and (case.basis.harmonics or any(probe.moves for probe in case.probes)):
        raise table.error("period", "is missing, and the case changes in time: add `period = T`")
    return case
