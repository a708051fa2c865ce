"""Hidden folders that last as long as a run. Those of a run that was killed are swept by a later one."""

from __future__ import annotations

import os
import platform
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .job import Job

PREFIX = ".crownwise-"
# Where this is left, a run was killed while it replaced files.
JOURNAL = "journal.json"
# Names the machine of the run that holds it locked. The system releases the lock however that run ends.
_OWNER = "owner"
# Where no lock can tell, a folder is given up after this long.
_ABANDONED_SECONDS = 7 * 24 * 3600

# On some network disks, a lock does not stop the process that holds it.
_ours: set[str] = set()


class WorkFolder:
    """A new folder in `parent`.

    Only a `private` one is closed to other users, since on Windows a file stays so when it is moved out.
    """

    def __init__(self, parent: Path, private: bool = False) -> None:
        self.path = parent.absolute() / f"{PREFIX}{uuid.uuid4().hex[:12]}"
        self.path.mkdir(0o700 if private else 0o777)
        _ours.add(self.path.name)
        self._owner: BinaryIO | None = None
        try:
            self._owner = (self.path / _OWNER).open("wb", buffering=0)
            if _lock(self._owner):
                self._owner.write(platform.node().encode())
        except OSError:
            self.remove()
            raise

    def abandon(self) -> None:
        """Leaves the folder to a later run."""
        if self._owner:
            with suppress(OSError):
                self._owner.close()
        _ours.discard(self.path.name)

    def remove(self) -> None:
        self.abandon()
        remove_folder(self.path)


@contextmanager
def working_folder(job: Job, parent: str | Path | None = None) -> Iterator[Path]:
    """An empty folder for working files: in `parent`, or else in the job's temporary folder."""
    parent = Path(parent or temporary_folder(job))
    parent.mkdir(parents=True, exist_ok=True)
    sweep(parent)
    folder = WorkFolder(parent, private=True)
    try:
        (folder.path / "files").mkdir()
        yield folder.path / "files"
    finally:
        # Tasks that were running when the job stopped can add nothing to a folder that has moved.
        with suppress(OSError):
            (folder.path / "files").rename(folder.path / "done")
        folder.remove()


def temporary_folder(job: Job) -> str:
    return job.temporary_folder or tempfile.gettempdir()


def sweep(parent: Path) -> None:
    """Removes abandoned folders, but for those from which `Outputs` has yet to put files back."""
    for folder in abandoned_in(parent):
        if not (folder / JOURNAL).exists():
            remove_folder(folder)


def abandoned_in(parent: Path) -> list[Path]:
    try:
        return [folder for folder in parent.glob(f"{PREFIX}*") if is_abandoned(folder)]
    except OSError:
        return []


def is_abandoned(folder: Path) -> bool:
    """Whether this is a work folder of this user's whose run has ended."""
    try:
        if not folder.name.startswith(PREFIX) or folder.name in _ours or folder.is_symlink():
            return False
        status = folder.stat()
        if not folder.is_dir() or (sys.platform != "win32" and not os.access(folder, os.W_OK)):
            return False
        with suppress(FileNotFoundError), (folder / _OWNER).open("r+b") as owner:
            if owner.read() == platform.node().encode():
                owner.seek(0)
                return _lock(owner)
        return time.time() - status.st_mtime > _ABANDONED_SECONDS
    except OSError:
        return False


def remove_folder(folder: Path) -> None:
    """Never raises. The owner's file goes last, so that what is still in use is swept later."""
    with suppress(OSError):
        for entry in folder.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != _OWNER:
                entry.unlink()
        if all(entry.name == _OWNER for entry in folder.iterdir()):
            shutil.rmtree(folder)


def _lock(stream: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
