"""Finds the files that a path stands for: one, a folder's, a wildcard's, or those of a virtual point cloud."""

from __future__ import annotations

import glob
import re
from pathlib import Path

from ...runtime.errors import CrownwiseError
from .virtual import files_in

_ENDINGS = (".las", ".laz")


def find_clouds(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_file():
        return files_in(path) if path.suffix.lower() == ".vpc" else [path]
    if path.is_dir():
        found = [child for child in path.iterdir() if child.suffix.lower() in _ENDINGS]
    elif re.search(r"[*?\[]", source):
        found = _matches(path)
    else:
        raise CrownwiseError(f"{source} does not exist. Check the path.")
    # macOS leaves a hidden "._" companion beside each file on a foreign disk.
    found = [match for match in found if match.is_file() and not match.name.startswith("._")]
    if not found:
        raise CrownwiseError(f"No LAS or LAZ file was found at {source}. Check the path.")
    copies = set(map(indexed_copy, found))
    return sorted(match for match in found if match not in copies)


def indexed_copy(path: Path) -> Path:
    """Where QGIS keeps the copy that it shows in a cloud's place."""
    return path.with_suffix(".copc.laz")


def _matches(pattern: Path) -> list[Path]:
    """Clouds that match a wildcard, whatever the case of their endings and the brackets in their folders."""
    folder = next(parent for parent in pattern.absolute().parents if parent.is_dir())
    rest = str(pattern.absolute().relative_to(folder))
    rest = re.sub(r"(?i)\.la[sz?*]$", lambda end: re.sub(r"\w", _either_case, end[0]), rest)
    found = glob.glob(str(Path(glob.escape(str(folder))) / rest), recursive=True)  # noqa: PTH207
    return [path for path in map(Path, found) if path.suffix.lower() in _ENDINGS]


def _either_case(letter: re.Match[str]) -> str:
    return f"[{letter[0].lower()}{letter[0].upper()}]"
