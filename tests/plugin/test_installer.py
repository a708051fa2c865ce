"""Installing missing packages, with the real pip and a folder of made-up wheels in place of the index."""

import importlib
import subprocess
import sys
import zipfile
from functools import partial

import numpy as np
import pytest
from qgis.PyQt.QtWidgets import QMessageBox
from support import Log

from crownwise.algorithms.desktop import installer
from crownwise.algorithms.desktop.installer import install_missing, remove_downloaded, run_program
from crownwise.core.runtime import dependencies, own_packages
from crownwise.core.runtime.dependencies import Package, missing
from crownwise.core.runtime.errors import CancelledError, CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.own_packages import OwnPackages


def write_wheel(folder, name, version, needs="", code=""):
    info = f"{name}-{version}.dist-info"
    files = {
        f"{name}/__init__.py": f"__version__ = {version!r}\n{code}",
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        + (needs and f"Requires-Dist: {needs}\n"),
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for path, text in {**files, f"{info}/RECORD": "".join(f"{path},,\n" for path in files)}.items():
            wheel.writestr(path, text)


@pytest.fixture
def packages(provider, tmp_path, monkeypatch):
    """The newest `sapling` wants a NumPy that QGIS does not have."""
    write_wheel(tmp_path, "numpy", np.__version__, code="raise SystemExit('not the NumPy of QGIS')")
    write_wheel(tmp_path, "numpy", "99.0")
    write_wheel(tmp_path, "sapling", "1.0", "numpy", "import numpy")
    write_wheel(tmp_path, "sapling", "2.0", "numpy>=99")
    write_wheel(tmp_path, "rotten", "1.0", code="raise ImportError('built for another machine')")
    for name in ("sapling", "rotten", "absent"):
        monkeypatch.setitem(dependencies.PACKAGES, name, Package(name, name))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    packages = OwnPackages(tmp_path / "profile" / "packages")
    yield packages
    packages.deactivate()
    sys.modules.pop("sapling", None)


def install(packages, *modules, job=None):
    job = job or Job(Log())
    packages.install(modules, partial(run_program, job=job), job)


def test_a_version_that_suits_numpy_is_installed_behind_it_and_can_be_removed(packages, job):
    install(packages, "sapling", job=job)
    assert importlib.import_module("sapling").__version__ == "1.0"
    assert "sapling" in job.feedback.text
    assert job.feedback.fractions[-1] == 1
    (folder,) = packages.root.iterdir()
    assert sys.path[-1] == str(folder)
    # Even in first place, it would hide nothing.
    code = f"import sys; sys.path.insert(0, {str(folder)!r}); import osgeo.gdal_array, numpy; print(numpy.__file__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == np.__file__
    packages.remove()
    del sys.modules["sapling"]
    assert missing(("sapling",))
    assert not packages.root.exists()


def test_packages_for_another_numpy_are_not_loaded(packages, monkeypatch):
    install(packages, "sapling")
    packages.deactivate()
    monkeypatch.setattr(own_packages, "_build", lambda: "python3.99-numpy99.0-")
    packages.activate()
    assert missing(("sapling",))


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "No download succeeded"), ("rotten", "another machine")]
)
def test_a_failure_installs_nothing(packages, name, message):
    with pytest.raises(CrownwiseError, match=message):
        install(packages, "sapling", name)
    assert not list(packages.root.iterdir())


def test_cancelling_installs_nothing(packages, job):
    job.feedback.cancelled = lambda: bool(job.feedback.text)
    with pytest.raises(CancelledError):
        install(packages, "sapling", job=job)
    assert not list(packages.root.iterdir())


def test_nothing_happens_without_consent(packages, monkeypatch):
    monkeypatch.setattr(installer, "missing", partial(missing, ("sapling",)))
    monkeypatch.setattr(QMessageBox, "information", lambda *given: None)
    for act, answer, count in [
        (install_missing, "No", 0),
        (install_missing, "Yes", 1),
        (remove_downloaded, "No", 1),
        (remove_downloaded, "Yes", 0),
    ]:
        monkeypatch.setattr(
            QMessageBox, "question", lambda *given, answer=answer: getattr(QMessageBox.StandardButton, answer)
        )
        act(packages, None)
        assert len(packages.installed()) == count
