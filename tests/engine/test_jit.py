import os
import subprocess
import sys

import pytest

INNER = "from crownwise.core.runtime.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
OUTER = """
from crownwise.core.runtime.jit import kernel
from crownwise.core.runtime.job import compiling
from inner import inner
@kernel
def outer():
    return inner() + 1
print(outer(), compiling.is_set())
"""


@pytest.fixture
def run_outer(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1))

    def run(cache=tmp_path / "cache"):
        environment = {**os.environ, "XDG_CACHE_HOME": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
        environment.pop("NUMBA_CACHE_DIR", None)
        return subprocess.check_output(
            [sys.executable, tmp_path / "outer.py"], env=environment, text=True
        ).strip()

    return run


def test_the_cache_is_used_but_survives_damage_and_edits_elsewhere(run_outer, tmp_path):
    assert run_outer() == "2 True"
    assert run_outer() == "2 False"
    for file in (tmp_path / "cache").rglob("*.nb?"):
        file.write_bytes(b"damaged")
    assert run_outer() == "2 True"
    (tmp_path / "inner.py").write_text(INNER.format(5))
    assert run_outer() == "6 True"


def test_kernels_run_without_a_writable_folder(run_outer, tmp_path):
    assert run_outer(cache=tmp_path / "inner.py").startswith("2")
