"""Outputs that appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType

from ..runtime.errors import CrownwiseError

# What an earlier file of the same name may have left beside it, which would misdescribe the new one.
_APPENDED_SIDECARS = (".aux.xml", ".ovr", ".msk", "-wal", "-shm")
_SHAPEFILE_SIDECARS = (".prj", ".qix", ".sbn", ".sbx", ".qpj")


class Outputs:
    """Hands out stand-in paths, and moves what was written to them into place when all went well.

    with Outputs(inputs=[chm]) as outputs:
        write_something(outputs.file(target))
    """

    def __init__(self, inputs: Iterable[str | Path] = ()) -> None:
        self._inputs = {Path(path) for path in inputs}
        self._stages: dict[Path, Path] = {}
        self._folders: set[Path] = set()

    def protect(self, inputs: Iterable[str | Path]) -> None:
        """Adds files that no output may replace."""
        self._inputs.update(map(Path, inputs))
        for target in self._stages:
            self._refuse_input(target)

    def file(self, target: str | Path) -> Path:
        """Where to write the file `target`, with any sidecar files."""
        target = Path(target).absolute()
        if target.is_dir():
            raise CrownwiseError(f"The output {target} is a folder. Give a file name.")
        return self._stage(target, target.parent) / target.name

    def folder(self, target: str | Path) -> Path:
        """Where to write files for the folder `target`. Its other files are kept."""
        target = Path(target).absolute()
        if target.is_file():
            raise CrownwiseError(f"The output {target} is a file. Give a folder.")
        self._folders.add(target)
        return self._stage(target, target if target.is_dir() else target.parent)

    def __enter__(self) -> Outputs:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                self._publish()
        finally:
            for stage in self._stages.values():
                shutil.rmtree(stage, ignore_errors=True)

    def _stage(self, target: Path, parent: Path) -> Path:
        if any(target.resolve() == other.resolve() for other in self._stages):
            raise CrownwiseError(f"Two outputs are both {target}. Give each a file of its own.")
        self._refuse_input(target)
        try:
            parent.mkdir(parents=True, exist_ok=True)
            # Beside the target, so that publishing is a rename on one disk.
            self._stages[target] = Path(tempfile.mkdtemp(prefix=".crownwise-", dir=parent))
        except OSError as error:
            raise CrownwiseError(
                f"Cannot write in {parent} ({error.strerror}). Choose another place for the output."
            ) from None
        return self._stages[target]

    def _refuse_input(self, target: Path) -> None:
        if target.is_file() and any(path.is_file() and target.samefile(path) for path in self._inputs):
            raise CrownwiseError(f"The output {target} is also an input. Choose another name for the output.")

    def _publish(self) -> None:
        moves = [
            (written, (target if target in self._folders else target.parent) / written.name)
            for target, stage in self._stages.items()
            for written in sorted(stage.iterdir())
        ]
        for _, final in moves:
            self._refuse_input(final)
        try:
            for folder in self._folders:
                folder.mkdir(exist_ok=True)
            for written, final in moves:
                written.replace(final)
            fresh = {final for _, final in moves}
            for stale in {sidecar for final in fresh for sidecar in _sidecars(final)} - fresh:
                stale.unlink(missing_ok=True)
        except OSError as error:
            raise CrownwiseError(
                f"Cannot replace {error.filename2 or error.filename} ({error.strerror}). "
                "Close it in QGIS and other programs, or choose another name."
            ) from None


def formats_for(path: Path) -> dict[str, dict[str, str]]:
    """The name and metadata of each GDAL driver that goes with a file's ending."""
    from osgeo import gdal

    ending = path.suffix.lower().lstrip(".")
    formats = {d.ShortName: d.GetMetadata() for d in map(gdal.GetDriver, range(gdal.GetDriverCount()))}
    return {
        name: facts for name, facts in formats.items() if ending in facts.get("DMD_EXTENSIONS", "").split()
    }


def _sidecars(path: Path) -> list[Path]:
    sidecars = [path.with_name(path.name + ending) for ending in _APPENDED_SIDECARS]
    if path.suffix.lower() == ".shp":
        sidecars += map(path.with_suffix, _SHAPEFILE_SIDECARS)
    return sidecars
