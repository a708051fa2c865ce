"""Swaps new files for old ones in a way that can be undone, by this run or, after a kill, by a later one.

A stage is a work folder beside its targets. It holds the `new` files, the `old` ones while they are being
replaced, and a journal. The swap of a run stands from the moment that one of its stages has no journal.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..runtime.errors import WRITE_CURE, CrownwiseError
from ..runtime.work_folders import JOURNAL, WorkFolder, abandoned_in, is_abandoned, remove_folder

# More than a disk's block, so that it cannot fit into the end of the file's last one.
_PROBE_BYTES = 65536
# What an earlier file of the same name may have left beside it, which would misdescribe the new one.
_APPENDED_SIDECARS = (".aux.xml", ".ovr", ".msk", "-wal", "-shm", "-journal")
_SIDECARS = {
    ".shp": (".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj"),
    ".gml": (".gfs",),
    ".tab": (".ind",),
    ".csv": (".csvt",),
}


class Stage:
    """Holds the file `name` and its companions, or with no name any files, for the folder `parent`."""

    def __init__(self, parent: Path, name: str = "") -> None:
        self.parent, self._name = parent, name
        self._folder = WorkFolder(parent)
        self.path = self._folder.path
        self.new = self.path / "new"
        try:
            self.new.mkdir()
            (self.path / "old").mkdir()
        except OSError:
            self.remove()
            raise

    def targets(self) -> list[Path]:
        """The files that are to be written, replaced or removed. The one that the user named is first."""
        fresh = [self.parent / file.name for file in sorted(self.new.iterdir())]
        stale = [sidecar for file in fresh for sidecar in _sidecars(file) if os.path.lexists(sidecar)]
        return sorted(dict.fromkeys([*fresh, *stale]), key=lambda file: file.name != self._name)

    def secure(self) -> None:
        """Makes sure that the new files are whole on the disk."""
        for file in filter(Path.is_file, self.new.rglob("*")):
            require_room(file, sync=True)

    def swap(self) -> None:
        targets = self.targets()
        # The named file leaves first and arrives last, so that it is never read with the wrong companions.
        has_companions = bool(self._name) and any(
            file.name not in (self._name, f"{self._name}.aux.xml") for file in self.new.iterdir()
        )
        for target in filter(os.path.lexists, targets):
            stays = not has_companions and (self.new / target.name).is_file()
            _set_aside(target, self.path / "old" / target.name, stays)
        for target in reversed(targets):
            if (self.new / target.name).exists():
                (self.new / target.name).replace(target)

    def remove(self) -> None:
        """Never raises. What could not be undone is left to a later run."""
        with suppress(OSError):
            if not _read_journal(self.path):
                self._folder.remove()
        self._folder.abandon()


@contextmanager
def swapped(stages: Sequence[Stage]) -> Iterator[None]:
    """Puts all new files in place, and all old ones back if that or the block fails."""
    try:
        for stage in stages:
            _write_journal(stage, stages)
        for stage in stages:
            _swap(stage)
        yield
        if stages:
            _void(stages[0].path / JOURNAL)
    except BaseException:
        with suppress(OSError):
            _undo([stage.path for stage in stages])
        raise
    for stage in stages[1:]:
        with suppress(OSError):
            (stage.path / JOURNAL).unlink()


def recover(parent: Path) -> None:
    """Undoes the half-made swaps of runs that were killed, and removes their folders. It never raises."""
    for folder in abandoned_in(parent):
        # Where the old files cannot be put back, their folder stays.
        with suppress(OSError):
            stages = _stages_of_run(folder)
            if stages and all(is_abandoned(stage) and _read_journal(stage) for stage in stages):
                _undo(stages)
            for stage in filter(is_abandoned, {folder, *stages}):
                remove_folder(stage)


def require_room(file: Path, sync: bool = False) -> None:
    """Refuses a file that cannot grow, since whatever wrote it may have been cut short."""
    try:
        size = file.stat().st_size
        with file.open("ab") as stream:
            stream.write(bytes(_PROBE_BYTES))
            stream.truncate(size)
            if sync:
                os.fsync(stream.fileno())
    except OSError as error:
        raise CrownwiseError(f"{file.name} could not be written ({error.strerror}). {WRITE_CURE}") from None


def _swap(stage: Stage) -> None:
    try:
        stage.swap()
    except OSError as error:
        raise CrownwiseError(
            f"Cannot replace {stage.parent / Path(error.filename or '').name} ({error.strerror}), so nothing "
            "was changed. Close it in QGIS and other programs, or choose another name."
        ) from None


def _set_aside(target: Path, kept: Path, stays: bool) -> None:
    """One that `stays` is replaced in a single step, where the disk can give a file a second name."""
    if stays and not target.is_symlink():
        with suppress(OSError):
            os.link(target, kept)
            return
    target.replace(kept)


def _write_journal(stage: Stage, stages: Sequence[Stage]) -> None:
    journal = {
        "stages": [str(each.path) for each in stages],
        "files": {target.name: _identity(stage.new / target.name) for target in stage.targets()},
    }
    with (stage.path / JOURNAL).open("w", encoding="utf-8") as stream:
        json.dump(journal, stream)
        stream.flush()
        os.fsync(stream.fileno())


def _void(journal: Path) -> None:
    try:
        journal.unlink()
    except OSError:
        # A virus scanner keeps a file from being removed, but seldom from being written.
        journal.write_bytes(b"")


def _read_journal(stage: Path) -> dict[str, Any]:
    """Empty where there is nothing to undo."""
    try:
        journal = json.loads((stage / JOURNAL).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return journal if isinstance(journal, dict) else {}


def _stages_of_run(stage: Path) -> list[Path]:
    """Those beside this one are found even if their folder has been moved since."""
    paths = map(Path, _read_journal(stage).get("stages", ()))
    return [stage.with_name(path.name) if stage.with_name(path.name).exists() else path for path in paths]


def _undo(stages: Sequence[Path]) -> None:
    for stage in stages:
        _undo_stage(stage)
    for stage in stages:
        (stage / JOURNAL).unlink(missing_ok=True)


def _undo_stage(stage: Path) -> None:
    """Can be taken up again, wherever it stops."""
    placed, missing = [], []
    for name, identity in _read_journal(stage).get("files", {}).items():
        target, new, old = (
            folder / Path(name).name for folder in (stage.parent, stage / "new", stage / "old")
        )
        has_left = bool(identity) and not new.exists()
        # GDAL writes such a file anew when a raster is merely looked at.
        is_note = name.endswith(".aux.xml")
        if has_left and (_identity(target) == identity or (is_note and target.exists())):
            placed.append((target, new))
        elif os.path.lexists(target) and not is_note:
            if has_left or (old.exists() and _identity(old) != _identity(target)):
                # The user has worked on it since.
                return
            continue
        if os.path.lexists(old):
            missing.append((old, target))
    for source, destination in [*placed, *reversed(missing)]:
        source.replace(destination)


def _identity(file: Path) -> list[int]:
    """What a rename keeps and an edit changes."""
    try:
        status = file.stat()
    except FileNotFoundError:
        return []
    return [status.st_size, status.st_mtime_ns]


def _sidecars(path: Path) -> list[Path]:
    ending = path.suffix.lower()
    sidecars = [path.with_name(path.name + appended) for appended in _APPENDED_SIDECARS]
    sidecars += map(path.with_suffix, _SIDECARS.get(ending, ()))
    if ending in (".las", ".laz"):
        # QGIS shows these indexed copies in the cloud's place. One that is older than the cloud is no copy.
        copies = path.with_suffix(".copc.laz"), path.with_name(f"ept_{path.stem}")
        sidecars += [copy for copy in copies if _is_made_after(copy, path)]
    return sidecars


def _is_made_after(copy: Path, original: Path) -> bool:
    return copy.exists() and original.exists() and copy.stat().st_mtime >= original.stat().st_mtime
