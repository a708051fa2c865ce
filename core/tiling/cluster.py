"""Runs tile tasks on a Dask cluster, after checking that its workers can do them."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Any

from ..runtime.dependencies import VERSION, require
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job

_CONNECT_SECONDS = 5
_WORKERLESS_SECONDS = 10


class Cluster:
    """As much of an executor as the tiling engine uses."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self.submit = client.get_executor(pure=False, retries=1).submit
        self._last_check = self._last_worker = time.monotonic()
        self.workers = sum(client.nthreads().values())

    def check(self) -> None:
        """Raises an error where a task would otherwise wait for ever."""
        now = time.monotonic()
        if now - self._last_check < 1:
            return
        self._last_check = now
        if self._client.status != "running":
            raise ConnectionError("the connection was lost")
        if self._client.nthreads():
            self._last_worker = now
        elif now - self._last_worker > _WORKERLESS_SECONDS:
            raise CrownwiseError(
                f"The cluster at {self._address} has lost all its workers. Start them again."
            )


@contextmanager
def open_cluster(job: Job, files: list[str]) -> Iterator[Cluster]:
    distributed = require("distributed")
    try:
        client = distributed.Client(job.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise CrownwiseError(
            f"No Dask scheduler answers at {job.scheduler} ({error}). Check that `dask scheduler` runs there "
            "and that the address looks like tcp://host:8786, or leave SCHEDULER empty to work on this machine."
        ) from None
    try:
        _check_workers(client, job, files)
        cluster = Cluster(client, job.scheduler)
        job.info(f"Working on the cluster at {job.scheduler}.")
        yield cluster
    except distributed.KilledWorker:
        raise CrownwiseError(
            "Workers keep dying on one tile. Give them more memory, or lower TILE_SIZE."
        ) from None
    except (OSError, futures.CancelledError) as error:
        # A task's own trouble with a file has the system's number, which none of Dask's errors has.
        if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
            raise
        raise CrownwiseError(
            f"The scheduler at {job.scheduler} went away ({error}). Start it again."
        ) from None
    finally:
        client.close()


def _check_workers(client: Any, job: Job, files: list[str]) -> None:
    package = __name__.partition(".")[0]

    # Nested, so that it travels as code and runs even where the package is absent. Of the package it takes
    # only the folder and metadata.txt, which every release has, however its modules are laid out.
    def inspect() -> tuple[str | None, str, list[str]]:
        """The version, a hash of the core's source, and the files that cannot be seen."""
        import configparser
        import hashlib
        import importlib
        from pathlib import Path

        try:
            folder = Path(next(iter(importlib.import_module(package).__path__)))
        except ImportError:
            return None, "", []
        metadata, source = configparser.ConfigParser(interpolation=None), hashlib.sha256()
        metadata.read(folder / "metadata.txt", encoding="utf-8")
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.glob("core/**/[!.]*.py")):
            source.update((name + (folder / name).read_text(encoding="utf-8")).encode())
        unseen = [file for file in files if not file.startswith("/vsi") and not Path(file).exists()]
        return metadata.get("general", "version", fallback=None), source.hexdigest(), unseen

    deadline = time.monotonic() + _CONNECT_SECONDS
    while not (answers := client.run(inspect, on_error="ignore")):
        if time.monotonic() > deadline:
            raise CrownwiseError(
                f"The cluster at {job.scheduler} has no workers. Start some with `dask worker`."
            )
        job.check()
        time.sleep(0.2)
    _, own_source, _ = inspect()
    for worker, (version, source, unseen) in answers.items():
        if version != VERSION:
            has = f"has Crownwise {version}" if version else f"cannot import {package}"
            raise CrownwiseError(f"The worker {worker} {has}. Install version {VERSION} on every worker.")
        if source != own_source:
            raise CrownwiseError(
                f"The worker {worker} has another build of Crownwise {VERSION}, whose code differs. "
                "Replace it on every worker with the copy that runs here, and restart the workers."
            )
        if unseen:
            raise CrownwiseError(
                f"The worker {worker} cannot see {listing(unseen, 3)}. "
                "Keep inputs and outputs on storage that every worker has under the same path."
            )
