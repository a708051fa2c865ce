"""The plugin in a real `qgis_process`, with its packages hidden or broken."""

import os
import subprocess
import sys

import numpy as np
import pytest
from qgis.core import QgsProcessingModelAlgorithm
from support import CHECKOUT, read_layer

from crownwise.core.runtime.dependencies import install_step


def scripts_run(*arguments, path=None):
    environment = {**os.environ, **({"PYTHONPATH": str(path)} if path else {})}
    command = [CHECKOUT / "scripts/run", *map(str, arguments)]
    return subprocess.run(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )


def hide(folder, *packages):
    """A folder whose start-up file makes these packages impossible to import."""
    (folder / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({packages!r}))\n")
    return folder


def test_loading_imports_nothing_heavy():
    code = (
        "import sys, qgis.core; known = set(sys.modules);"
        "from crownwise.algorithms.provider import Provider; p = Provider(); p.refreshAlgorithms();"
        "heavy = {'numpy', 'scipy', 'numba', 'osgeo', 'laspy', 'sklearn'};"
        "print(len(p.algorithms()), *heavy & sys.modules.keys() - known)"
    )
    count, *heavy = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert int(count) >= 24
    assert not heavy


RELOADING = """
import sys
from qgis import core, utils
application = core.QgsApplication([], False)
registry = application.processingRegistry()
utils.plugin_paths = [sys.argv[1]]
utils.updateAvailablePlugins()
for _ in range(2):
    utils.loadPlugin("crownwise") and utils.startProcessingPlugin("crownwise")
    print(registry.algorithmById("crownwise:detecttrees") is not None, flush=True)
    utils.unloadPlugin("crownwise")
    print(registry.algorithmById("crownwise:detecttrees") is not None, flush=True)
"""


def test_the_plugin_unloads_and_loads_again():
    result = subprocess.run(
        [sys.executable, "-c", RELOADING, os.environ["QGIS_PLUGINPATH"]], capture_output=True, text=True
    )
    assert result.stdout.split() == ["True", "False"] * 2, result.stderr


def test_all_algorithms_are_listed_without_any_package(provider, tmp_path):
    listed = scripts_run("--help", path=hide(tmp_path, "numba", "scipy", "laspy", "lazrs", "sklearn")).stdout
    assert {line.split("\t")[1] for line in listed.splitlines()[1:]} == {
        a.id() for a in provider.algorithms()
    }


@pytest.mark.parametrize(("package", "algorithm"), [("numba", "detecttrees"), ("laspy", "canopyheightmodel")])
def test_a_missing_package_gives_its_install_step(tmp_path, package, algorithm):
    given = tmp_path / ("in.tif" if package == "numba" else "in.laz")
    given.touch()
    name = "INPUT" if package == "numba" else "POINTS"
    result = scripts_run(algorithm, f"{name}={given}", f"OUTPUT={tmp_path}/out", path=hide(tmp_path, package))
    assert result.returncode
    assert f"{package}, which is not installed" in result.stdout
    assert "Install Missing Packages" in result.stdout
    assert install_step(package).splitlines()[0] in result.stdout
    assert ("conda install" in result.stdout) == bool(os.environ.get("CROWNWISE_QGIS"))
    assert "Traceback" not in result.stdout


def test_a_broken_package_gives_its_error_and_the_install_step(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemError('initialization of _internal failed')")
    result = scripts_run("simulatestand", f"OUTPUT={tmp_path}/out.laz", path=tmp_path)
    assert "does not load (initialization of _internal failed)" in result.stdout
    assert install_step("numba").splitlines()[0] in result.stdout
    assert "Traceback" not in result.stdout


def test_a_saved_graphical_model_runs_in_qgis_process(run, tmp_path):
    given = {"POINTS": tmp_path / "points.laz", "PLOTS": tmp_path / "plots.gpkg"}
    run(
        "simulatestand", SIZE=100, OUTPUT=given["POINTS"], PLOTS=given["PLOTS"], TREES=tmp_path / "truth.gpkg"
    )
    given |= {"BIOMASS_FIELD": "agb_t_ha", "DENSITY_FIELD": "trees_ha"}
    model = CHECKOUT / "algorithms/models/lidar_to_biomass.model3"
    algorithm = QgsProcessingModelAlgorithm()
    algorithm.fromFile(str(model))
    for output in algorithm.destinationParameterDefinitions():
        given[output.name()] = tmp_path / f"{output.description()}.{output.defaultFileExtension()}"
    result = scripts_run(model, *(f"{name}={value}" for name, value in given.items()))
    assert result.returncode == 0, result.stdout
    true_tonnes = read_layer(tmp_path / "truth.gpkg")["agb_kg"].sum() / 1000
    assert read_layer(tmp_path / "Stand figures.gpkg")["agb_t"] == pytest.approx([true_tonnes], rel=0.2)


def test_each_system_gets_its_own_install_step():
    assert "OSGeo4W Shell" in install_step("numba", "osgeo4w")
    assert "Python Console" in install_step("numba", "macos")
    assert "apt install python3-sklearn" in install_step("sklearn", "apt")
    assert "conda-forge laspy lazrs-python" in install_step("lazrs", "conda")
    assert "pip" not in install_step("osgeo", "osgeo4w")


@pytest.mark.parametrize("platform", ["osgeo4w", "macos", "apt", "other"])
def test_every_install_step_keeps_the_running_numpy(platform):
    step = install_step("laspy", platform)
    assert f"numpy=={np.__version__}" in step
    assert "qpip" not in step


@pytest.mark.parametrize(
    ("name", "message"), [("absent.tif", "Check the path"), ("notes.txt", "as a raster")]
)
def test_a_bad_file_gives_a_message_and_a_failing_exit(tmp_path, name, message):
    (tmp_path / "notes.txt").write_text("not a raster")
    result = scripts_run("detecttrees", f"INPUT={tmp_path / name}", f"OUTPUT={tmp_path}/out.gpkg")
    assert result.returncode
    assert message in result.stdout
    assert "Traceback" not in result.stdout
    assert list(tmp_path.iterdir()) == [tmp_path / "notes.txt"]
