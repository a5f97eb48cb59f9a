import ast
import gc
import weakref
from pathlib import Path

import pytest
from petsc4py import PETSc

import ltp_hpc as ltp

# A module may import only from its own entry and from earlier ones. It belongs to the longest entry that fits it.
LAYERS = """
    errors text summary progress startup interrupts
    linalg linalg.solvers linalg.adi linalg.eigen systems
    analysis.simulation analysis.floquet analysis.h2 analysis.surrogate analysis.structures analysis.unstable
    analysis
    reduction models io.atomic io.shared_file io.csv_tables io.formats io.models io export plots api cli
""".split()  # noqa: SIM905
PACKAGE = Path(ltp.__file__).parent


def layer_of(module):
    return LAYERS.index(max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len))


@pytest.mark.serial
def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in () if module.startswith("__") else ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ltp_hpc"):
                for name in (f"{node.module}.{each.name}".removeprefix("ltp_hpc.") for each in node.names):
                    assert name == "__version__" or layer_of(name) <= layer_of(module), (
                        f"{module} imports {name}"
                    )


@pytest.mark.serial
def test_the_released_module_paths_still_work():
    from ltp_hpc.analysis.floquet import FloquetForm, floquet_exponents, floquet_transform, monodromy
    from ltp_hpc.models.transmission_line import transmission_line
    from ltp_hpc.systems.system import as_dense

    system = as_dense(transmission_line(sections=1))
    form = floquet_transform(system)
    assert isinstance(form, FloquetForm) and form.exponents[0] == pytest.approx(
        floquet_exponents(system.A)[0]
    )
    assert form.monodromy == pytest.approx(monodromy(system.A), rel=1e-6, abs=1e-6)


@pytest.mark.serial
def test_every_public_name_exists_and_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    for name in ltp.__all__:
        assert getattr(ltp, name).__doc__ and name in manual, name


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_reduction_leaves_nothing_large_to_the_garbage_collector(solver):
    def alive():
        return sum(isinstance(item, PETSc.Object) and bool(item) for item in gc.get_objects())

    system, before = ltp.models.heat2d(grid=34, samples=3, velocity=[9, 0]), alive()
    gc.disable()
    try:
        ltp.reduce(system, 2, solver=solver)
        assert alive() == before
        matrices, system = weakref.ref(system.A.mean), None
        assert matrices() is None
    finally:
        gc.enable()
