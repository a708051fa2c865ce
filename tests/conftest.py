"""Fixtures for all tests. `scripts/test` makes the checkout importable as `crownwise`."""

import gc
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from qgis.core import QgsProject
from support import CHECKOUT, Log, QgisLog

from crownwise.core.runtime.job import Job

SHARED = CHECKOUT.parent / "shared"

# No deadline, since a first example may compile kernels.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        folder, touches_qgis = item.path.parent.name, "provider" in item.fixturenames
        # How files are written depends on the GDAL that comes with each QGIS.
        writes_files = item.path.name in ("test_outputs.py", "test_failures.py")
        # These spend minutes on fitting, which is the same in every QGIS.
        if (touches_qgis or folder == "plugin" or writes_files) and folder not in ("learning", "training"):
            item.add_marker("qgis")


@pytest.fixture
def job():
    """A job whose messages are kept in `job.feedback.text`."""
    return Job(Log())


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data is not beside the checkout, in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def provider(qgis_app):
    from crownwise.algorithms.provider import Provider

    provider = Provider()
    qgis_app.processingRegistry().addProvider(provider)
    yield provider
    # Whatever Python still holds of QGIS must go before QGIS does, or the exit crashes.
    gc.collect()
    qgis_app.processingRegistry().removeProvider(provider)


@pytest.fixture
def project(provider):
    yield QgsProject.instance()
    QgsProject.instance().clear()


@pytest.fixture(scope="session")
def run(provider, qgis_processing):
    """Runs an algorithm in QGIS: `run("detecttrees", INPUT=…)`. The results gain the `log` as text."""
    import processing

    def run(algorithm, **parameters):
        log = QgisLog()
        parameters = {
            name: str(value) if isinstance(value, Path) else value for name, value in parameters.items()
        }
        results = processing.run(f"crownwise:{algorithm}", parameters, feedback=log)
        return {**results, "log": "\n".join(log.lines)}

    return run


@pytest.fixture
def cruise(tmp_path):
    from field_support import Cruise

    return Cruise(tmp_path)
