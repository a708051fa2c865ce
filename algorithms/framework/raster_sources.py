"""Finds the file behind a raster layer, and what the project says of it beyond what the file does."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qgis.core import QgsRasterLayer

from ...core.runtime.errors import CrownwiseError, gdal_errors
from .crs import assigned_wkt
from .layer_files import existing_file, loaded_layer, source_parts

if TYPE_CHECKING:
    from .call import Call


class RasterSource(NamedTuple):
    """All but `path` are as in `RasterOptions`."""

    path: str
    crs: str = ""
    nodata: tuple[tuple[float, float], ...] = ()
    ignores_declared_nodata: bool = False


def raster_source(call: Call, name: str) -> RasterSource:
    value = call.parameters[name]
    # QGIS need not open a file that it has not loaded, which is slow and rewrites a VRT.
    if existing_file(value) and not isinstance(loaded_layer(value, call.context), QgsRasterLayer):
        return RasterSource(value)
    layer = call.algorithm.parameterAsRasterLayer(call.parameters, name, call.context)
    if layer is None:
        raise CrownwiseError(f"{name} ({value}) is not a raster that exists. Check the path.")
    if layer.providerType() != "gdal":
        raise CrownwiseError(f"{layer.name()} is not a raster file. Export it as a GeoTIFF first.")
    call.inputs.add(layer)
    path = layer.source().partition("|option:")[0]
    if options := source_parts(layer).get("openOptions"):
        path = _with_options(path, options, call.scratch(name))
    provider, bands = layer.dataProvider(), range(1, layer.bandCount() + 1)
    # An open end of a range is NaN.
    nodata = {
        (
            -math.inf if math.isnan(each.min()) else each.min(),
            math.inf if math.isnan(each.max()) else each.max(),
        )
        for band in bands
        for each in provider.userNoDataValues(band)
    }
    ignores = any(
        provider.sourceHasNoDataValue(band) and not provider.useSourceNoDataValue(band) for band in bands
    )
    return RasterSource(path, assigned_wkt(layer), tuple(sorted(nodata)), ignores)


def _with_options(path: str, options: list[str], folder: Path) -> str:
    """A VRT, which opens the file with these options wherever it is read."""
    from osgeo import gdal

    folder.mkdir(exist_ok=True)
    wrapper = folder / f"{Path(path).stem}.vrt"
    with gdal_errors(f"{Path(path).name} could not be opened as a raster", "Check the layer's options."):
        dataset = gdal.OpenEx(path, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR, open_options=options)
        gdal.Translate(str(wrapper), dataset, format="VRT").FlushCache()
    return str(wrapper)
