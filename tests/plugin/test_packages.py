"""Each way of getting Crownwise, installed away from the checkout and then used."""

import os
import shutil
import site
import subprocess
import sys
import zipfile

import pytest
from support import CHECKOUT, cone_forest, read_layer, write_raster

MAIN_JOB = """
import sys
sys.modules["qgis"] = None
from crownwise import api
result = api.inventory("{chm}", "{crowns}")
print(api.__file__)
"""


WEIGHTS = "core/detectors/photo_network/crowns-1.npz"


def output_of(*command, **options):
    result = subprocess.run(list(map(str, command)), text=True, capture_output=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """A folder outside the checkout, with a canopy height model in it."""
    folder = tmp_path_factory.mktemp("elsewhere")
    write_raster(folder / "chm.tif", cone_forest())
    return folder


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    output_of(CHECKOUT / "scripts/package", folder)
    return zipfile.ZipFile(folder / "crownwise.zip")


def test_the_zip_follows_the_repository_rules(archive, tmp_path):
    names = archive.namelist()
    assert {name.partition("/")[0] for name in names} == {"crownwise"}
    assert {f"crownwise/{name}" for name in ("LICENSE", "metadata.txt", WEIGHTS)} <= set(names)
    # qpip installs what these two ask for, with a NumPy that breaks GDAL.
    assert "crownwise/requirements.txt" not in names
    assert b"qpip" not in archive.read("crownwise/metadata.txt")
    assert not [name for name in names if "__pycache__" in name or "/tests/" in name or "/." in name]
    archive.extractall(tmp_path)
    assert "No issues identified" in output_of(
        sys.executable, "-m", "bandit", "--ignore-nosec", "-r", tmp_path
    )


def test_the_zip_runs_in_a_clean_profile(archive, elsewhere):
    archive.extractall(elsewhere / "qgis/profiles/default/python/plugins")
    environment = {name: value for name, value in os.environ.items() if name != "QGIS_PLUGINPATH"}
    environment.update(
        QGIS_CUSTOM_CONFIG_PATH=str(elsewhere / "qgis"),
        PYTHONPATH=os.pathsep.join([site.getsitepackages()[0], f"{sys.base_prefix}/share/qgis/python"]),
    )
    wrapper = shutil.which("qgis_process")
    program = shutil.which(f"{wrapper}.bin") or wrapper
    output_of(program, "plugins", "enable", "crownwise", env=environment, cwd=elsewhere)
    files = ["INPUT=chm.tif", f"OUTPUT={elsewhere}/zip.gpkg", f"REPORT={elsewhere}/zip.html"]
    output_of(program, "run", "crownwise:forestinventory", "--", *files, env=environment, cwd=elsewhere)
    assert read_layer(elsewhere / "zip.gpkg")["agb_kg"].sum() > 1000
    assert "Biomass" in (elsewhere / "zip.html").read_text()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_python_package_runs_the_main_job_without_qgis(elsewhere, tmp_path, source):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        output_of(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, CHECKOUT)
        (requirement,) = tmp_path.glob("*.whl")
    elif (CHECKOUT / ".git").exists():
        requirement = f"git+{CHECKOUT.as_uri()}"
    else:
        pytest.skip("this copy of the project is not a git checkout")
    output_of(
        *pip, "install", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site", requirement
    )
    code = MAIN_JOB.format(chm=elsewhere / "chm.tif", crowns=tmp_path / "crowns.gpkg")
    used = output_of(
        sys.executable, "-c", code, env={**os.environ, "PYTHONPATH": str(tmp_path / "site")}, cwd=tmp_path
    )
    assert used.startswith(str(tmp_path / "site"))
    assert (tmp_path / "site/crownwise" / WEIGHTS).read_bytes() == (CHECKOUT / WEIGHTS).read_bytes()
    assert read_layer(tmp_path / "crowns.gpkg")["agb_kg"].sum() > 1000
