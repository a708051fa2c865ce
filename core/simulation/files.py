"""Writes the products of a simulated stand, block by block."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..data.fields import Field
from ..geometry.crs import MetricCRS, spatial_reference
from ..geometry.shapes import Shapes
from ..io.bands import COLOURS
from ..io.layer_writing import create_layer
from ..io.raster_writing import create_rasters
from ..runtime.dependencies import require
from ..runtime.errors import CrownwiseError, writing
from ..runtime.job import Job
from ..tiling.tiles import run_tasks
from .canopy import blocks, heights_block, top_is_visible
from .cloud import cloud_block, pulse_grid
from .photo import photo_block
from .scenarios import DEFAULT_SUN, Sun
from .stand import CRS, NORTH, WEST, FieldPlots, Stand

STEM_FIELDS = (
    Field("tree_id", "integer", "Tree"),
    Field("plot", "integer", "Plot"),
    Field("height_m", alias="Height (m)"),
    Field("crown_d_m", alias="Crown diameter (m)"),
    Field("dbh_cm", alias="Stem diameter (cm)"),
    Field("group", "text", "Group"),
    Field("species", "text", "Species"),
    Field("agb_kg", alias="Above-ground biomass (kg)"),
    Field("visible", "integer", "Top seen from above"),
)
PLOT_FIELDS = (
    Field("plot", "integer", "Plot"),
    Field("count", "integer", "Stems"),
    Field("trees_ha", alias="Stems per hectare"),
    Field("agb_t_ha", alias="Above-ground biomass (t/ha)"),
)


def stand_frame() -> MetricCRS:
    wkt = spatial_reference(CRS).ExportToWkt()
    return MetricCRS(wkt, wkt)


def write_cloud(
    stand: Stand, path: str | Path, job: Job, pulses: float | None = None, surface_only: bool = False
) -> None:
    """LAS 1.4, compressed unless the name ends in .las."""
    laspy = require("laspy")
    require("lazrs")
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets, header.scales = [WEST, NORTH, 0], [0.001] * 3
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(stand_frame().crs))
    header.global_encoding.wkt = True
    grid, compress = pulse_grid(stand, pulses), Path(path).suffix.lower() != ".las"
    with laspy.open(str(path), "w", header=header, do_compress=compress) as writer:
        for cloud in run_tasks(partial(cloud_block, stand, grid, surface_only), blocks(grid), job.local()):
            points = laspy.ScaleAwarePointRecord.zeros(len(cloud.x), header=header)
            points.x, points.y, points.z = cloud.x, cloud.y, cloud.z
            points.classification, points.intensity = cloud.classification, cloud.intensity
            points.return_number, points.number_of_returns = cloud.return_number, cloud.number_of_returns
            writer.write_points(points)


def write_chm(stand: Stand, path: str | Path, job: Job, cell: float | None = None) -> None:
    grid = stand.grid(cell or stand.survey.chm_cell)
    made = run_tasks(partial(heights_block, stand, grid), blocks(grid), job.local())
    with create_rasters(grid, stand_frame(), (path, "chm", "chm")) as write:
        for window, heights in zip(blocks(grid), made):
            write(window, heights)


def write_photo(
    stand: Stand, path: str | Path, job: Job, cell: float | None = None, sun: Sun = DEFAULT_SUN
) -> None:
    """An 8-bit GeoTIFF of red, green, blue and near-infrared, with the sun in its metadata."""
    path, grid = Path(path), stand.grid(cell or stand.survey.photo_cell)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise CrownwiseError(f"The photo is written as a GeoTIFF. Name it .tif, not {path.name}.")
    made = run_tasks(partial(photo_block, stand, grid, sun), blocks(grid), job.local())
    options = ["TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1", "PHOTOMETRIC=RGB", "ALPHA=UNSPECIFIED"]
    with writing(path.name):
        driver = gdal.GetDriverByName("GTiff")
        dataset = driver.Create(str(path), grid.cols, grid.rows, len(COLOURS), gdal.GDT_Byte, options)
        dataset.SetGeoTransform((grid.west, grid.cell, 0, grid.north, 0, -grid.cell))
        dataset.SetProjection(stand_frame().crs)
        dataset.SetMetadata({"SUN_AZIMUTH": f"{sun.azimuth:g}", "SUN_ELEVATION": f"{sun.elevation:g}"})
        for number, colour in enumerate(COLOURS, 1):
            dataset.GetRasterBand(number).SetDescription(colour)
        for window, bands in zip(blocks(grid), made):
            dataset.WriteRaster(window.col, window.row, window.cols, window.rows, bands.tobytes())
        del dataset


def write_stems(stand: Stand, plots: FieldPlots, path: str | Path, outlines: bool = False) -> None:
    """The true trees, as points or with `outlines` as circles of their crown diameter."""
    columns = {
        "tree_id": np.arange(len(stand)) + 1,
        "plot": [plot + 1 if plot >= 0 else None for plot in plots.of_tree.tolist()],
        "height_m": stand.height_m.round(3),
        "crown_d_m": stand.crown_d_m.round(3),
        "dbh_cm": stand.dbh_cm.round(3),
        "agb_kg": stand.agb_kg.round(3),
        "group": stand.group,
        "species": stand.species,
        "visible": top_is_visible(stand).astype(int),
    }
    if outlines:
        geometry, shapes = "polygon", Shapes.circles(stand.x, stand.y, stand.crown_d_m / 2, 24)
    else:
        geometry, shapes = "point", Shapes.points(stand.x, stand.y)
    with create_layer(path, STEM_FIELDS, geometry, CRS) as layer:
        layer.write(columns, shapes)


def write_plots(plots: FieldPlots, path: str | Path) -> None:
    columns = {
        "plot": np.arange(len(plots.x)) + 1,
        "count": plots.stems,
        "trees_ha": plots.trees_ha.round(2),
        "agb_t_ha": plots.agb_t_ha.round(3),
    }
    with create_layer(path, PLOT_FIELDS, "polygon", CRS) as layer:
        layer.write(columns, plots.outlines)
