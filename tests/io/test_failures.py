"""Full disks, locked files and kills, in every format that is offered and at every point of a run."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest
from failing_runs import FORMATS, NEW, OLD, run, version_of
from osgeo import gdal
from support import CHECKOUT, box, cone_forest, read_layer, write_layer, write_raster

from crownwise.core.io.outputs import Outputs
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.work_folders import working_folder

COMPANIONS = ("layer.shp", "layer.tab", "layer.gml", "raster.asc", "raster.bil", "raster.sdat")


def on_a_disk_of(size, folder, *command):
    """Runs a command for which alone `folder` is a small disk."""
    mount = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        f'mount -t tmpfs -o size={size} x "$0" && "$@"',
    ]
    if subprocess.run([*mount, folder, "true"], capture_output=True).returncode:
        pytest.skip("this machine lets no process mount a disk of its own")
    return subprocess.run([*mount, folder, *command], capture_output=True, text=True)


@pytest.fixture(scope="module")
def attempts(tmp_path_factory):
    @functools.cache
    def table(failure):
        folder = tmp_path_factory.mktemp(failure)
        command = [sys.executable, CHECKOUT / "tests/failing_runs.py", failure, folder]
        if failure == "full":
            return on_a_disk_of("12m", folder, *command)
        return subprocess.run(command, capture_output=True, text=True)

    def attempts(failure, name):
        assert table(failure).returncode == 0, table(failure).stderr
        rows = json.loads(table(failure).stdout)[name]
        assert {row["success"] for row in rows} == {True, False}
        return rows

    return attempts


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("failure", ["full", "locked"])
def test_all_outputs_are_old_or_all_are_new_and_the_run_says_which(attempts, failure, name):
    for row in attempts(failure, name):
        assert (row["versions"], row["hidden"]) == ([NEW if row["success"] else OLD] * 2, 0), row


@pytest.mark.parametrize("name", FORMATS)
def test_a_kill_leaves_no_half_file_and_a_later_run_brings_all_into_line(attempts, name):
    rows = attempts("killed", name)
    apart = [row for row in rows if row["versions"] not in ([OLD, OLD], [NEW, NEW])]
    # A GeoPackage and a file cannot be committed in the same instant.
    assert [row["versions"] for row in apart] == [[NEW, OLD]] * (name == "table.gpkg")
    for row in rows:
        assert not row["success"] or row["versions"] == [NEW, NEW], row
        assert not row["hidden"], row
        # Many files cannot move at once, so for an instant the main one is absent.
        assert row["at_once"][0] or name == "clouds" or (name in COMPANIONS and not row["exists"]), row


@pytest.mark.parametrize("name", [name for name in FORMATS if name.startswith(("layer", "raster"))][1:])
def test_a_file_that_gdal_cut_short_in_silence_is_noticed_though_there_is_room_again(
    tmp_path, monkeypatch, name
):
    def cutting(function):
        def cut(*arguments, **options):
            function(*arguments, **options)
            files = [file for file in tmp_path.glob(".crownwise*/new/*") if len(file.suffixes) == 1]
            largest = max(files, key=lambda file: file.stat().st_size)
            largest.write_bytes(largest.read_bytes()[: largest.stat().st_size // 2])

        return cut

    run(name, tmp_path, OLD, 600)
    if name == "raster.tif":
        from crownwise.core.io import raster_writing

        verify = raster_writing.verify_tiff
        monkeypatch.setattr(raster_writing, "verify_tiff", lambda *given: (cutting(int)(), verify(*given)))
    monkeypatch.setattr(gdal, "VectorTranslate", cutting(gdal.VectorTranslate))
    monkeypatch.setattr(gdal.Driver, "CreateCopy", cutting(gdal.Driver.CreateCopy))
    with pytest.raises(CrownwiseError, match=f"{name} could not be written"):
        run(name, tmp_path, NEW, 600)
    assert version_of(name, tmp_path, 600) == OLD


def test_qgis_process_fails_on_a_full_disk_and_the_old_rows_stay(tmp_path):
    chm = write_raster(tmp_path / "chm.tif", np.tile(cone_forest(), (4, 4)))
    package, disk = write_layer(tmp_path / "estate.gpkg", [box(0, 0, 1, 1)]), tmp_path / "disk"
    disk.mkdir()
    script = 'cp "$0" "$1"; "$2" detecttrees "$3" "$4"; status=$?; cp "$1"/* "$0"; exit $status'
    table = f"OUTPUT=ogr:dbname='{disk}/estate.gpkg' table=\"layer\" (geom)"
    result = on_a_disk_of(
        "256k", disk, "sh", "-c", script, package, disk, CHECKOUT / "scripts/run", f"INPUT={chm}", table
    )
    assert result.returncode
    assert "disk has room" in result.stderr + result.stdout
    assert len(read_layer(package)["geometry"]) == 1


HOLDING = """
import sys, time
from crownwise.core.io.outputs import Outputs
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.work_folders import working_folder
with Outputs() as outputs, working_folder(Job(temporary_folder=sys.argv[1])):
    outputs.file(sys.argv[1] + "/a.txt").write_text("half")
    print(flush=True)
    time.sleep(60)
"""


def test_the_folders_of_another_run_stay_while_it_lives_and_go_once_it_is_killed(tmp_path):
    def hidden_after_a_run():
        with working_folder(Job(temporary_folder=str(tmp_path))):
            pass
        return len(list(tmp_path.iterdir()))

    with subprocess.Popen([sys.executable, "-c", HOLDING, tmp_path], stdout=subprocess.PIPE) as other:
        try:
            other.stdout.readline()
            assert hidden_after_a_run() == 2
        finally:
            other.kill()
    assert hidden_after_a_run() == 0


def test_what_the_user_did_after_a_kill_is_not_undone(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    dying = (
        "import os, sys; from crownwise.core.io.outputs import Outputs; outputs = Outputs()\n"
        "outputs.file(sys.argv[1]).write_text('new')\nwith outputs.committing(): os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", dying, tmp_path / "a.txt"])
    assert (tmp_path / "a.txt").read_text() == "new"
    (tmp_path / "a.txt").write_text("new, and edited")
    with Outputs() as outputs:
        outputs.file(tmp_path / "b.txt")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a.txt": "new, and edited"}
