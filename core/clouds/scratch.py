"""A temporary folder that has room, and that every worker can see."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

SCRATCH_VARIABLE = "CROWNWISE_SCRATCH"


@contextmanager
def scratch_folder(input_path: str, size: int, job: Job) -> Iterator[Path]:
    """A folder for `size` bytes: the system's temporary one, or else one beside the input.

    For a cluster that order is reversed, since its workers see the input but not our temporary folder.
    """
    usual = [tempfile.gettempdir(), str(Path(input_path).parent)][:: -1 if job.scheduler else 1]
    folder = _made_in_first_of([chosen] if (chosen := os.environ.get(SCRATCH_VARIABLE)) else usual, size)
    try:
        yield folder
    finally:
        # Tasks that were running when the job stopped can add nothing to a folder that has moved.
        shutil.rmtree(_moved_aside(folder), ignore_errors=True)


def _made_in_first_of(parents: list[str], size: int) -> Path:
    reasons = []
    for parent in parents:
        try:
            if shutil.disk_usage(parent).free >= size:
                return Path(tempfile.mkdtemp(prefix=".crownwise-points-", dir=parent)).absolute()
            reasons.append(f"{parent} (too full)")
        except OSError as error:
            reasons.append(f"{parent} ({error.strerror})")
    raise CrownwiseError(
        f"Working files of about {max(size / 1e9, 0.1):.1f} GB cannot be kept in {' or '.join(reasons)}. Free some "
        f"disk space, or set the environment variable {SCRATCH_VARIABLE} to a folder that has room."
    )


def _moved_aside(folder: Path) -> Path:
    try:
        return folder.rename(folder.with_name(folder.name + "-done"))
    except OSError:
        return folder
