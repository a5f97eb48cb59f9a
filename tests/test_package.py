import ast
import gc
from pathlib import Path

import pytest
from petsc4py import PETSc

import ltp_hpc as ltp

LAYERS = [
    "errors",
    "progress",
    "startup",
    "interrupts",
    "linalg",
    "systems",
    "analysis",
    "reduction",
    "models",
    "io",
    "api",
    "cli",
]
PACKAGE = Path(ltp.__file__).parent


@pytest.mark.serial
def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ltp_hpc."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), (
                    f"{path} imports {node.module}"
                )


@pytest.mark.serial
def test_every_public_name_exists_and_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    for name in ltp.__all__:
        assert getattr(ltp, name).__doc__ and name in manual, name


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_reduction_leaves_no_petsc_object_to_the_garbage_collector(solver):
    def alive():
        return sum(isinstance(item, PETSc.Object) and bool(item) for item in gc.get_objects())

    system, before = ltp.models.heat2d(grid=34, samples=3, velocity=[9, 0]), alive()
    gc.disable()
    try:
        ltp.reduce(system, 2, method="bt", solver=solver)
        assert alive() == before
    finally:
        gc.enable()
