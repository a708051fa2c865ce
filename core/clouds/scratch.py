"""A temporary folder that every worker can see."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import CrownwiseError
from ..job import Job

SCRATCH_VARIABLE = "CROWNWISE_SCRATCH"


@contextmanager
def scratch_folder(input_path: str, job: Job) -> Iterator[Path]:
    """Workers of a cluster cannot see our temporary folder, so for them it lies beside the input."""
    parent = os.environ.get(SCRATCH_VARIABLE) or (Path(input_path).parent if job.scheduler else None)
    try:
        folder = Path(tempfile.mkdtemp(prefix=".crownwise-points-", dir=parent)).absolute()
    except OSError as error:
        shared = " that every worker sees" if job.scheduler else ""
        raise CrownwiseError(
            f"Working files cannot be kept in {parent or 'the temporary folder'} ({error.strerror}). "
            f"Set the environment variable {SCRATCH_VARIABLE} to a writable folder{shared}."
        ) from None
    try:
        yield folder
    finally:
        # Tasks that were running when the job stopped can add nothing to a folder that has moved.
        shutil.rmtree(_moved_aside(folder), ignore_errors=True)


def _moved_aside(folder: Path) -> Path:
    try:
        return folder.rename(folder.with_name(folder.name + "-done"))
    except OSError:
        return folder
