"""The packages of the core import one way only, as docs/architecture.md draws them."""

import ast
from importlib.util import resolve_name

import pytest
from support import CHECKOUT

# A package may import only from the lines above its own.
LAYERS = """
    runtime
    geometry filters
    tiling ml
    data
    io reports
    clouds imagery
    canopy crowns
    accuracy allometry metrics
    detectors
    attributes calibration
    training stands simulation
    workflows
"""
LEVELS = {name: level for level, line in enumerate(LAYERS.splitlines()) for name in line.split()}
CORE = CHECKOUT / "core"


def imported_modules(path):
    """Every import counts, also those inside functions and those made only for type checking."""
    package = ".".join(("crownwise", *path.relative_to(CHECKOUT).parent.parts))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def is_allowed(package, module):
    top, *below = module.split(".")
    if top != "crownwise":
        return top not in ("qgis", "processing", "PyQt5")
    return below[0] == "core" and (below[1] == package or LEVELS[below[1]] < LEVELS[package])


def test_every_module_of_the_core_lies_in_a_layer():
    entries = {path.relative_to(CORE).parts[0] for path in CORE.rglob("*.py")}
    assert entries == {*LEVELS, "__init__.py"}


@pytest.mark.parametrize("package", LEVELS)
def test_no_import_points_up_or_sideways(package):
    forbidden = [
        f"{path.relative_to(CORE)} imports {module}"
        for path in (CORE / package).rglob("*.py")
        for module in imported_modules(path)
        if not is_allowed(package, module)
    ]
    assert not forbidden
