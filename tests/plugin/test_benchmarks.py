"""The benchmarks take too long to run here, but a rename in the core must not leave them broken."""

import importlib

import pytest
from support import CHECKOUT

MODULES = sorted(
    path.relative_to(CHECKOUT).with_suffix("") for path in CHECKOUT.glob("benchmarks/*/[a-z]*.py")
)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.as_posix())
def test_a_benchmark_imports_and_offers_its_table(module):
    assert callable(importlib.import_module(".".join(("crownwise", *module.parts))).measure)
