"""Refuses files that were cut short, in the formats where GDAL would read the missing part as zeros."""

from __future__ import annotations

from pathlib import Path

from osgeo import gdal

from ..runtime.errors import READ_CURE, CrownwiseError

_FORMATS = ("ENVI", "netCDF", "PCIDSK")


def refuse_truncated(dataset: gdal.Dataset, path: str) -> None:
    file = Path(path)
    if dataset.GetDriver().ShortName not in _FORMATS or not file.is_file():
        return
    size, needed = file.stat().st_size, _least_size(dataset, file)
    if size < needed:
        raise CrownwiseError(
            f"{file.name} could not be read (it has {size:,} bytes, and its header needs {needed:,}). {READ_CURE}"
        )


def _least_size(dataset: gdal.Dataset, file: Path) -> int:
    with file.open("rb") as stream:
        head = stream.read(32)
    if head.startswith(b"PCIDSK"):
        return 512 * int(head[16:]) if head[16:].strip().isdigit() else 0
    if dataset.GetDriver().ShortName == "ENVI":
        is_raw = dataset.GetMetadataItem("file_compression", "ENVI") in (None, "0")
    else:
        is_raw = head.startswith(b"CDF")
    bits = sum(
        gdal.GetDataTypeSize(dataset.GetRasterBand(n + 1).DataType) for n in range(dataset.RasterCount)
    )
    return int(dataset.RasterXSize * dataset.RasterYSize * bits // 8) if is_raw else 0
