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
# Stands for a later Numba, by editing the source of this one as it is imported.
OTHER_NUMBA = """
import re
from importlib.machinery import SourceFileLoader
usual = SourceFileLoader.get_code
def edited(loader, name):
    if name not in ("numba.core.caching", "numba.core.dispatcher"):
        return usual(loader, name)
    return compile(re.sub({!r}, {!r}, loader.get_source(name)), loader.path, "exec")
SourceFileLoader.get_code = edited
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


def test_zeroed_machine_code_is_compiled_again(run_outer, tmp_path):
    run_outer()
    for file in (tmp_path / "cache").rglob("*.nbc"):
        data = file.read_bytes()
        start = data.index(b"\x7fELF") + 64
        file.write_bytes(data[:start] + bytes(512) + data[start + 512 :])
    assert run_outer() == "2 True"
    assert run_outer() == "2 False"


def test_kernels_run_without_a_writable_folder(run_outer, tmp_path):
    assert run_outer(cache=tmp_path / "inner.py").startswith("2")


def test_the_cache_outlives_a_new_date_on_the_same_source(run_outer, tmp_path):
    run_outer()
    os.utime(tmp_path / "outer.py", (1e9, 1e9))
    assert run_outer() == "2 False"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r"\._cache\b", "._renamed"),
        (r"\._cache_file\b|\._impl\b", r"\g<0>_renamed"),
        (r"\bIndexDataCacheFile\b", "Renamed"),
        (r"load_overload\((self, )?sig, ", r"\g<0>added, "),
    ],
)
def test_kernels_are_cached_and_fresh_where_numbas_private_parts_differ(run_outer, tmp_path, old, new):
    (tmp_path / "outer.py").write_text(
        "import builtins; builtins.added = None"
        + OTHER_NUMBA.format(old, new)
        + OUTER
        + "print(sum(outer.stats.cache_hits.values()))"
    )
    assert run_outer().split()[::2] == ["2", "0"]
    assert run_outer().split()[::2] == ["2", "1"]
    (tmp_path / "inner.py").write_text(INNER.format(5))
    assert run_outer().split()[::2] == ["6", "0"]
