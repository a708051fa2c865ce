"""Replaces outputs of every format while something fails at each possible point, and prints what became of them.

usage: failing_runs.py full|locked|killed FOLDER. For `full`, the folder is a small disk of its own.
"""

import errno
import itertools
import json
import os
import shutil
import signal
import sys
from contextlib import closing, suppress
from pathlib import Path

import laspy
import numpy as np
from osgeo import gdal

from crownwise.core.data.fields import Field
from crownwise.core.geometry.crs import MetricCRS, spatial_reference
from crownwise.core.geometry.grid import Grid
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.io.formats import RASTER_DRIVERS, VECTOR_ENDINGS, formats_for
from crownwise.core.io.layer_writing import create_layer
from crownwise.core.io.outputs import NewTable, Outputs
from crownwise.core.io.points.rewriting import rewrite_survey
from crownwise.core.io.points.survey import open_survey
from crownwise.core.io.raster_writing import create_rasters
from crownwise.core.reports.page import Page
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job

FORMATS = [
    *(f"layer.{ending}" for ending in VECTOR_ENDINGS if formats_for(Path(f"a.{ending}"))),
    *(f"raster.{ending}" for ending in RASTER_DRIVERS),
    *("table.gpkg", "clouds", "report.html"),
]
CRS = spatial_reference("EPSG:32632").ExportToWkt()
OLD, NEW = 1, 2
ROOMS = 12


def write_rows(path, version, count):
    corner = np.array([5e5, 5e6]) + np.random.default_rng(version).uniform(0, 100, (count, 2))
    with create_layer(path, [Field("version", "integer")], "polygon", CRS) as writer:
        writer.write({"version": [version] * count}, Shapes.boxes(np.hstack([corner, corner + 1])))


def run(name, folder, version, size):
    """Writes the output `name`, and a second one that must change with it."""
    target, noise = folder / name, np.random.default_rng(version)
    with Outputs() as outputs:
        outputs.file(folder / "other.json").write_text(str(version))
        if name.startswith("layer"):
            write_rows(outputs.file(target), version, size)
        elif name.startswith("raster"):
            grid = Grid(5e5, 5e6, 0.5, size // 4, 300)
            with create_rasters(grid, MetricCRS(CRS, CRS), (outputs.file(target), "chm", "chm")) as write:
                write(grid.extent, version + noise.uniform(0, 0.9, grid.extent.shape))
        elif name.startswith("table"):
            write_rows(SPARE / "rows.gpkg", version, size)
            outputs.table(NewTable(target, "trees", SPARE / "rows.gpkg"))
        elif name == "clouds":
            edit = lambda chunk: {"z": np.full(len(chunk.z), version)}  # noqa: E731
            rewrite_survey(open_survey(SPARE / "*.las", Job()), outputs.folder(target), edit, Job(threads=1))
        else:
            page = Page(f"version {version}")
            page.text("tree " * 50 * size)
            page.save(outputs.file(target))


def version_of(name, folder, size):
    """That of an output that is whole, and else None."""
    target = folder / name
    with suppress(Exception):
        if name == "clouds":
            values = np.concatenate([np.asarray(laspy.read(target / f"{tile}.laz").z) for tile in "ab"])
            is_whole = len(values) == 2 * 20 * size
        elif name == "report.html":
            text = target.read_text()
            values, is_whole = [NEW if f"version {NEW}" in text else OLD], text.rstrip().endswith("</html>")
        elif name.startswith("raster"):
            values = gdal.Open(str(target)).ReadAsArray().astype(int).ravel()
            is_whole = len(values) == size // 4 * 300
        else:
            # Only for writing does SQLite finish taking back the work of a run that was killed.
            dataset = gdal.OpenEx(str(target), gdal.OF_VECTOR | (gdal.OF_UPDATE if "table" in name else 0))
            values = [int(feature["version"]) for feature in dataset.GetLayer(0)]
            is_whole = len(values) == size
        if is_whole and len(set(values)) == 1:
            return int(values[0])
    return None


def state(name, folder, size):
    versions = [version_of(name, folder, size), int((folder / "other.json").read_text())]
    return {"versions": versions, "hidden": len(list(folder.rglob(".crownwise*")))}


def fresh(name, folder, size):
    shutil.rmtree(folder, ignore_errors=True)
    if not (old := SPARE / name.replace(".", "_")).exists():
        run(name, old, OLD, size)
    shutil.copytree(old, folder)


def succeeds(name, folder, size):
    try:
        run(name, folder, NEW, size)
    except (CrownwiseError, OSError):
        return False
    return True


def on_full_disks(name, disk, size):
    """From no room at all up to enough, which is found by doubling."""

    def attempt(room):
        fresh(name, disk / "out", size)
        with closing((disk / "filler").open("wb")) as filler:
            os.posix_fallocate(filler.fileno(), 0, shutil.disk_usage(disk).free - room)
        success = succeeds(name, disk / "out", size)
        (disk / "filler").unlink()
        return {"at": room, "success": success, **state(name, disk / "out", size)}

    for enough in (2**power for power in range(17, 24)):
        yield (result := attempt(enough))
        if result["success"]:
            break
    yield from (attempt(enough * step // ROOMS) for step in range(ROOMS))


class Fault:
    """Strikes at one of the calls that change a name in a folder."""

    countdown, strike = -1, None

    @classmethod
    def hear(cls, event, arguments):
        if event in ("os.rename", "os.link", "os.remove") and cls.countdown >= 0:
            cls.countdown -= 1
            if cls.countdown < 0:
                cls.strike(arguments[0])


def refuse(path):
    raise PermissionError(errno.EACCES, "The file is in use", path)


def with_locks(name, folder, size):
    for point in itertools.count():
        fresh(name, folder, size)
        Fault.countdown, Fault.strike = point, refuse
        success = succeeds(name, folder, size)
        has_struck, Fault.countdown = Fault.countdown < 0, -1
        versions = state(name, folder, size)["versions"]
        yield {"at": point, "success": success, **swept(name, folder, size), "versions": versions}
        if not has_struck:
            return


def with_kills(name, folder, size):
    for point in itertools.count():
        fresh(name, folder, size)
        if not (child := os.fork()):
            Fault.countdown, Fault.strike = point, lambda _: os.kill(os.getpid(), signal.SIGKILL)
            os._exit(not succeeds(name, folder, size))
        success = os.waitpid(child, 0)[1] == 0
        at_once = state(name, folder, size)["versions"]
        yield {
            "at": point,
            "success": success,
            "at_once": at_once,
            "exists": (folder / name).exists(),
        } | swept(name, folder, size)
        if success:
            return


def swept(name, folder, size):
    """The state after a later run in the same folders."""
    with Outputs() as outputs:
        outputs.file(folder / "later.json")
        if name == "clouds":
            outputs.folder(folder / name)
    return state(name, folder, size)


if __name__ == "__main__":
    import tempfile

    gdal.DontUseExceptions()
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    sys.addaudithook(Fault.hear)
    failure, place = sys.argv[1], Path(sys.argv[2])
    rows = 600 if failure == "full" else 8
    attempts = {"full": on_full_disks, "locked": with_locks, "killed": with_kills}[failure]
    with tempfile.TemporaryDirectory() as spare:
        SPARE = Path(spare)
        for number, tile in enumerate("ab"):
            cloud = laspy.create(point_format=1)
            cloud.x, cloud.y, cloud.z = np.random.default_rng(number).uniform(0, 100, (3, 20 * rows))
            cloud.write(SPARE / f"{tile}.las")
        print(json.dumps({name: list(attempts(name, place, rows)) for name in FORMATS}))
