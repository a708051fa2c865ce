"""The file formats that the dialogs offer, GDAL's drivers for an ending, and a quirk of theirs."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from ..runtime.errors import CrownwiseError, reading

# Each holds a whole result, and is tested against full disks. A script may name any other that GDAL writes.
VECTOR_ENDINGS = (
    *("gpkg", "shp", "geojson", "geojsonl", "fgb", "gml", "kml", "sqlite", "tab", "parquet"),
    *("csv", "xlsx", "ods"),
)
RASTER_DRIVERS = {
    "tif": "GTiff",
    "gpkg": "GPKG",
    "img": "HFA",
    "asc": "AAIGrid",
    "bil": "EHdr",
    "sdat": "SAGA",
}


def formats_for(path: Path) -> dict[str, dict[str, str]]:
    """The name and metadata of each GDAL driver that goes with a file's ending."""
    from osgeo import gdal

    ending = path.suffix.lower().lstrip(".")
    formats = {d.ShortName: d.GetMetadata() for d in map(gdal.GetDriver, range(gdal.GetDriverCount()))}
    return {
        name: facts for name, facts in formats.items() if ending in facts.get("DMD_EXTENSIONS", "").split()
    }


def with_schema(layer: Any) -> Any:
    """An OGR layer, past the false alarm that its first use can raise.

    Where SQLite upper-cases accented letters and GDAL does not, GDAL "cannot find" a table that it then reads.
    """
    if layer is not None and not layer.GetName().isascii():
        with suppress(CrownwiseError), reading(""):
            layer.GetLayerDefn()
    return layer
