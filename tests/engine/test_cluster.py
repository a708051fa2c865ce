"""Against a real scheduler and workers, started here on the loopback address."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client
from points_support import chm_of, scanned_forest, write_cloud
from support import CHECKOUT, Log, cone_forest, read_layer, read_raster, write_raster

from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.dependencies import VERSION
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.tiling.tiles import run_tasks

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, note = folder, folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", note)
        self.wait(lambda: note.exists() and note.read_text().endswith("}"))
        self.address = json.loads(note.read_text())["address"]
        self.client = self.enter_context(Client(self.address, set_as_default=False))

    def start(self, *arguments, **environment):
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        process = subprocess.Popen(
            command, cwd=self.folder, env={**os.environ, **environment}, stderr=subprocess.DEVNULL
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def add_worker(self, **environment):
        before = len(self.client.nthreads())
        worker = self.start("worker", self.address, "--nthreads", "1", "--no-nanny", **environment)
        self.wait(lambda: len(self.client.nthreads()) > before)
        return worker

    def remove(self, worker):
        before = len(self.client.nthreads())
        worker.kill()
        self.wait(lambda: len(self.client.nthreads()) < before)

    @staticmethod
    def wait(condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline, "the cluster did not come up"
            time.sleep(0.1)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker()
        yield cluster


@pytest.fixture(scope="module")
def chm(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("chm") / "chm.tif", np.tile(cone_forest(), (3, 3)))


def test_two_workers_give_the_threaded_result_even_if_one_is_killed(cluster, chm, run, tmp_path):
    doomed = cluster.add_worker()
    threaded = read_layer(run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "a.gpkg")["OUTPUT"])
    results = run(
        "detecttrees", INPUT=chm, OUTPUT=tmp_path / "b.gpkg", TILE_SIZE=128, SCHEDULER=cluster.address
    )
    spread = read_layer(results["OUTPUT"])
    assert "cluster" in results["log"]
    assert [g.ExportToWkb() for g in spread["geometry"]] == [g.ExportToWkb() for g in threaded["geometry"]]

    job = Job(Log(), tile_size=48, scheduler=cluster.address)
    job.feedback.progress = lambda fraction: fraction > 0.3 and doomed.kill()
    batches = list(
        map_trees(Source(open_raster(chm, "chm", job)), DETECTORS["height_network"].method("chm"), job)
    )
    assert doomed.wait(10)
    assert np.array_equal(np.concatenate([trees.x for trees in batches]), threaded["x"])
    assert np.array_equal(np.concatenate([trees["crown_m2"] for trees in batches]), threaded["crown_m2"])


def test_a_cloud_gives_the_threaded_heights_and_leaves_no_working_files(cluster, tmp_path):
    path = write_cloud(tmp_path / "a.laz", **{**scanned_forest(30)[0], "classification": 0})
    spread = read_raster(chm_of(path, tmp_path, Job(scheduler=cluster.address, tile_size=32)))
    np.testing.assert_equal(spread, read_raster(chm_of(path, tmp_path)))
    assert not list(tmp_path.glob(".crownwise*"))


def test_results_stream_back_and_leave_the_cluster(cluster):
    results = run_tasks(np.zeros, [1000] * 60, Job(scheduler=cluster.address))
    held = [
        cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) for _ in results
    ]
    assert len(held) == 60
    assert max(held) < 20


def test_a_file_that_workers_cannot_see_is_named(cluster, tmp_path):
    with pytest.raises(CrownwiseError, match=r"cannot see .*elsewhere\.tif"):
        list(run_tasks(abs, [1], Job(scheduler=cluster.address), [str(tmp_path / "elsewhere.tif")]))


@pytest.mark.parametrize(
    ("version", "message"),
    [("0.0.1", r"has Crownwise 0\.0\.1"), (VERSION, "has another build"), (None, "cannot import crownwise")],
)
def test_a_worker_with_other_code_is_named_whatever_its_layout(cluster, tmp_path, version, message):
    other = tmp_path / "crownwise"
    (other / "core").mkdir(parents=True)
    (other / "__init__.py").write_text("" if version else "raise ImportError")
    (other / "core/__init__.py").touch()
    (other / "core/version.py").write_text(f"VERSION = {version!r}")
    (other / "metadata.txt").write_text(f"[general]\nversion={version}\n")
    worker = cluster.add_worker(PYTHONPATH=str(tmp_path))
    try:
        with pytest.raises(CrownwiseError, match=message):
            list(run_tasks(abs, [1], Job(scheduler=cluster.address)))
    finally:
        cluster.remove(worker)


def test_a_copy_in_another_folder_with_other_line_endings_is_accepted(cluster, tmp_path):
    other = tmp_path / "crownwise"
    shutil.copytree(CHECKOUT / "core", other / "core", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("__init__.py", "metadata.txt", "core/tiling/tiles.py"):
        (other / name).write_bytes((CHECKOUT / name).read_bytes().replace(b"\n", b"\r\n"))
    worker = cluster.add_worker(PYTHONPATH=str(tmp_path))
    try:
        assert list(run_tasks(abs, [-1], Job(scheduler=cluster.address))) == [1]
    finally:
        cluster.remove(worker)


def test_a_scheduler_that_is_lost_on_the_way_is_named(tmp_path):
    with Cluster(tmp_path) as doomed:
        doomed.add_worker()
        doomed.client.close()
        job = Job(Log(), scheduler=doomed.address)
        job.feedback.progress = lambda fraction: doomed.scheduler.kill()
        with pytest.raises(CrownwiseError, match=f"scheduler at {doomed.address} went away"):
            list(run_tasks(time.sleep, [0.3] * 20, job))


def test_a_task_that_cannot_read_its_file_does_not_blame_the_scheduler(cluster, tmp_path):
    with pytest.raises(FileNotFoundError):
        list(run_tasks(os.stat, [tmp_path / "absent"], Job(scheduler=cluster.address)))


def test_an_unreachable_scheduler_is_named():
    # Bound but not listening, so the port is ours and refuses.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(CrownwiseError, match=f"No Dask scheduler answers at {address}"):
            list(run_tasks(abs, [1], Job(scheduler=address)))
