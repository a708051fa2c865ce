"""Makes small point clouds with plain laspy, independently of the code under test."""

import warnings

import numpy as np
from osgeo import gdal
from scipy import ndimage
from support import EPSG, NORTH, WEST, read_raster, reference

from crownwise.core.canopy.height_model import write_height_model
from crownwise.core.io.points.survey import open_survey
from crownwise.core.runtime.job import Job

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import laspy

SOUTH = NORTH - 1000


def write_cloud(path, x, y, z, *, crs=EPSG, point_format=6, scales=(0.001,) * 3, records=(), **dimensions):
    """`dimensions` are LAS's own, such as `classification`, `intensity` and `return_number`."""
    header = laspy.LasHeader(point_format=point_format, version="1.4" if point_format > 5 else "1.2")
    header.scales, header.offsets = scales, [np.floor(np.median(a)) if len(a) else 0 for a in (x, y, z)]
    header.vlrs.extend(records)
    if crs:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(reference(crs).ExportToWkt()))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(x), header=header))
    cloud.x, cloud.y, cloud.z = x, y, z
    for name, values in dimensions.items():
        cloud[name] = np.broadcast_to(values, len(x))
    cloud.write(str(path))
    return path


def terrain(x, y):
    return 300 + 0.2 * (x - WEST) + 1.5 * np.sin((y - SOUTH) / 15)


def scanned_forest(size=60, density=10, seed=0):
    """Cones on a hillside, 10 m apart, as keywords for `write_cloud`; and the trees as (x, y, height).

    A quarter of the pulses that hit a crown go on to the ground.
    """
    rng = np.random.default_rng(seed)
    stems = np.mgrid[5:size:10, 5:size:10].reshape(2, -1).T + rng.uniform(-1, 1, (1, 2))
    trees = np.column_stack([stems + np.array([WEST, SOUTH]), rng.uniform(12, 25, len(stems))])
    x, y = rng.uniform(0, size, (2, int(density * size**2))) + np.array([[WEST], [SOUTH]])
    height = np.zeros(len(x))
    for east, north, top in trees:
        distance = np.hypot(x - east, y - north)
        height = np.where(distance < 3.5, top - 2 * distance, height)
    through = (height > 0) & (rng.random(len(x)) < 0.25)
    x, y, height = np.r_[x, x[through]], np.r_[y, y[through]], np.r_[height, np.zeros(through.sum())]
    cloud = {
        "x": x,
        "y": y,
        "z": terrain(x, y) + height,
        "classification": np.where(height > 0, 5, 2),
        "return_number": np.r_[np.ones(len(through), int), np.full(through.sum(), 2)],
        "number_of_returns": np.r_[1 + through, np.full(through.sum(), 2)],
        "intensity": rng.integers(1, 500, len(x)),
    }
    return cloud, trees


def subset(cloud, chosen):
    return {name: values[chosen] for name, values in cloud.items()}


def joined(cloud, x, y, z, classification, **others):
    """The cloud with more points, each the only return of its pulse."""
    added = {
        "x": x,
        "y": y,
        "z": z,
        "classification": classification,
        "return_number": 1,
        "number_of_returns": 1,
        **others,
    }
    count = np.broadcast(x, y, z).size
    return {name: np.append(cloud[name], np.broadcast_to(added.get(name, 0), count)) for name in cloud}


def chm_of(source, folder, job=None, options=None, cloud_options=None, z_unit="auto", **outputs):
    """The path of a new canopy height model."""
    job, path = job or Job(), folder / f"chm_{len(list(folder.iterdir()))}.tif"
    write_height_model(open_survey(source, job, z_unit), path, job, options, cloud_options, **outputs)
    return path


def cell_centres(path):
    dataset = gdal.Open(str(path))
    west, cell, _, north, _, _ = dataset.GetGeoTransform()
    rows, cols = np.mgrid[: dataset.RasterYSize, : dataset.RasterXSize] + 0.5
    return west + cols * cell, north - rows * cell


def treetops(path):
    """The heights of a model's local maxima over 5 m, sorted."""
    heights = np.nan_to_num(read_raster(path))
    is_top = (heights == ndimage.maximum_filter(heights, 11)) & (heights > 5)
    labels, count = ndimage.label(ndimage.binary_dilation(is_top))
    return np.sort(ndimage.maximum(heights, labels, range(1, count + 1)))
