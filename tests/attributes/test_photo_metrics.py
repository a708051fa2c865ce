"""The colours and texture of crowns, against known answers and a plain calculation of one crown at a time."""

import colorsys

import numpy as np
import pytest
from osgeo import gdal, ogr, osr
from qgis.core import QgsProcessingException
from scipy import ndimage, stats
from support import EPSG, NORTH, WEST, Log, box, read_layer, reference, write_layer, write_raster

from crownwise.core.io.layers import open_layer
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.metrics.trees.fields import ALL_FIELDS, BRIGHTNESS, PHOTO_METRICS, TEXTURE_SCALES_M
from crownwise.core.metrics.trees.measuring import write_metrics
from crownwise.core.runtime.errors import CancelledError
from crownwise.core.runtime.job import Job

BANDS = ("red", "green", "blue", "nir")
NAMES = [field.name for field in PHOTO_METRICS]
LEAF = np.array([40, 100, 60, 200], np.uint8)[:, None, None]


def square(left, top, side):
    """In metres from the photo's upper left corner."""
    return box(WEST + left, NORTH - top - side, WEST + left + side, NORTH - top)


def disc(left, top, radius):
    return ogr.CreateGeometryFromWkt(f"POINT({WEST + left} {NORTH - top})").Buffer(radius, 6).ExportToWkt()


DISCS = [disc(left + 0.013, top + 0.027, 3.7) for left in (5, 11, 18) for top in (5, 12, 19)]


@pytest.fixture(scope="module")
def foliage():
    """Four bands of 24 m in pixels of 0.1 m, with detail at every scale."""
    rng = np.random.default_rng(0)

    def pattern():
        blurs = (
            ndimage.gaussian_filter(rng.normal(size=(240, 240)), sigma) * sigma for sigma in (1.5, 4, 10)
        )
        return np.exp(0.6 * sum(blurs))

    light = pattern()
    return np.array([level * light * pattern() ** 0.3 for level in (0.2, 0.24, 0.12, 0.4)]).clip(0, 1)


@pytest.fixture
def measure(run, tmp_path):
    def measure(pixels, crowns=DISCS, cell=0.1, crowns_crs=EPSG, given=None, **file):
        if isinstance(pixels, np.ndarray):
            file.setdefault("names", BANDS if pixels.ndim == 3 else ())
            pixels = write_raster(tmp_path / "photo.tif", pixels, cell, **file)
        (tmp_path / "crowns.gpkg").unlink(missing_ok=True)
        layer, output = write_layer(tmp_path / "crowns.gpkg", crowns, crs=crowns_crs), tmp_path / "out.gpkg"
        log = run("treemetrics", INPUT=layer, PHOTO=pixels, OUTPUT=output, **given or {})["log"]
        return {**read_layer(output), "log": log}

    return measure


def known(metrics, row=0):
    return {name: metrics[name][row] for name in NAMES if not np.isnan(metrics[name][row])}


def test_field_names_are_distinct_and_fit_a_shapefile():
    assert len({field.name for field in ALL_FIELDS}) == len(ALL_FIELDS)
    assert max(len(field.name) for field in ALL_FIELDS) <= 10


def test_an_even_crown_has_its_colour_and_no_texture_whatever_lies_around_it(measure):
    pixels = np.random.default_rng(0).integers(1, 255, (4, 100, 100)).astype(np.uint8)
    pixels[:, 20:70, 20:70] = LEAF
    metrics = measure(pixels, [square(2, 2, 5)])
    ratios = {"chr_r": 0.2, "chr_g": 0.5, "chr_b": 0.3, "exg": 0.5, "satur": 0.6, "hue": 139.10661}
    ratios |= {"ngrdi": 3 / 7, "ndvi": 2 / 3, "gndvi": 1 / 3}
    expected = {f"{colour}_mean": level / 255 for colour, level in zip(BANDS, LEAF.ravel())}
    expected |= {"brightness": 200 / 765, "sun_bright": 200 / 765, "green_pct": 100}
    expected |= dict.fromkeys(
        ["bright_cv", "shade_pct", "exg_sd", "ngrdi_sd", "ndvi_sd", *TEXTURE_SCALES_M], 0
    )
    expected |= ratios | {f"sun_{name}": value for name, value in ratios.items()}
    assert known(metrics) == pytest.approx(expected, abs=5e-5)
    assert (metrics["pixels"][0], metrics["photo_pct"][0]) == (2500, 100)


def test_the_sunlit_part_leaves_out_blue_shade(measure):
    pixels = np.tile(LEAF, (1, 20, 20))
    pixels[:, :, 15:] = np.array([10, 20, 30, 60])[:, None, None]
    metrics = known(measure(pixels, [square(0, 0, 20)], cell=1))
    assert (metrics["shade_pct"], metrics["sun_chr_b"], metrics["sun_bright"]) == pytest.approx(
        (25, 0.3, 200 / 765), abs=1e-5
    )
    assert metrics["chr_b"] == pytest.approx(210 / 660, abs=1e-5)


@pytest.mark.parametrize("name", TEXTURE_SCALES_M)
def test_stripes_show_most_at_their_own_scale(measure, name):
    scale = TEXTURE_SCALES_M[name]
    stripes = np.tile(0.5 + 0.2 * np.cos(2 * np.pi * np.arange(400) / (40 * scale)), (400, 1))
    metrics = measure(stripes, [square(0, 0, 40)])
    assert max(TEXTURE_SCALES_M, key=lambda each: metrics[each][0]) == name
    # A Gaussian keeps exp(−2π²σ²/λ²) of a wave, and the wave's root mean square is its height over √2.
    kept = np.exp(-2 * np.pi**2 * (np.array([0.5, 1]) / 4) ** 2)
    assert metrics[name][0] == pytest.approx(0.4 * (kept[0] - kept[1]) / 2**0.5, rel=0.06)


def plainly(bands, wkt):
    """Every metric of one crown, by GDAL's rasteriser and SciPy's filters."""
    canvas = gdal.GetDriverByName("MEM").Create("", 240, 240)
    canvas.SetGeoTransform((WEST, 0.1, 0, NORTH, 0, -0.1))
    gdal.Rasterize(canvas, ogr.CreateGeometryFromWkt(wkt).ExportToJson(), burnValues=[1])
    inside = canvas.ReadAsArray() > 0

    def blurred(layer, scale):
        sigma = np.sqrt((5 * scale) ** 2 - 1 / 12)
        reach = np.ceil(3 * sigma) / sigma
        top, bottom = (
            ndimage.gaussian_filter(each, sigma, mode="constant", truncate=reach)[inside]
            for each in (layer * inside, 1.0 * inside)
        )
        return top / bottom

    def ratios(r, g, b, n):
        indices = {
            "exg": (2 * g - r - b) / (r + g + b),
            "ngrdi": (g - r) / (g + r),
            "ndvi": (n - r) / (n + r),
        }
        if np.ndim(r):
            return indices
        shares = {f"chr_{name}": value / (r + g + b) for name, value in zip("rgb", (r, g, b))}
        hue = np.angle(r + g * np.exp(2j * np.pi / 3) + b * np.exp(-2j * np.pi / 3), deg=True)
        others = {"gndvi": (n - g) / (n + g), "satur": colorsys.rgb_to_hsv(r, g, b)[1], "hue": hue}
        return indices | shares | others

    light, means = bands[:3].mean(axis=0), bands[:, inside].mean(axis=1)
    grain, grains = blurred(light, 0.5), np.array([blurred(band, 0.5) for band in bands])
    sunlit = grain >= grain.mean()
    return {
        **{f"{colour}_mean": mean for colour, mean in zip(BANDS, means)},
        **ratios(*means),
        **{f"sun_{name}": value for name, value in ratios(*grains[:, sunlit].mean(axis=1)).items()},
        **{f"{name}_sd": values.std() for name, values in ratios(*grains).items()},
        **{
            name: np.sqrt(np.mean((blurred(light, scale) - blurred(light, 2 * scale)) ** 2))
            / light[inside].mean()
            for name, scale in TEXTURE_SCALES_M.items()
        },
        "brightness": light[inside].mean(),
        "sun_bright": grain[sunlit].mean(),
        "bright_cv": stats.variation(grain),
        "bright_skw": stats.skew(grain),
        "shade_pct": 100 * np.mean(grain < 0.6 * grain[sunlit].mean()),
        "green_pct": 100 * np.mean(ratios(*grains)["exg"] > 0.05),
    }


def test_overlapping_crowns_agree_with_a_plain_calculation(measure, foliage):
    outer, hole = (ogr.CreateGeometryFromWkt(disc(11.01, 12.02, radius)) for radius in (6, 2))
    crowns = [DISCS[0], DISCS[3], outer.Difference(hole).ExportToWkt()]
    metrics = measure(foliage, crowns)
    for row, crown in enumerate(crowns):
        assert known(metrics, row) == pytest.approx(plainly(foliage, crown), rel=1e-3, abs=2e-5)


def test_only_brightness_depends_on_the_exposure(measure, foliage):
    usual, dark = known(measure(foliage)), known(measure((2000 * foliage).astype(np.uint16)))
    ratios = set(NAMES) - {field.name for field in BRIGHTNESS}
    halved = known(measure(foliage / 2))
    assert halved == pytest.approx({n: usual[n] / (1 if n in ratios else 2) for n in NAMES}, abs=2e-5)
    assert {n: dark[n] for n in ratios} == pytest.approx({n: usual[n] for n in ratios}, rel=0.02, abs=2e-3)


@pytest.mark.parametrize(
    ("times", "null"),
    [(0.25, []), (2, []), (3, ["tex_25cm"]), (6, ["tex_25cm", "tex_50cm"])],
    ids=["2.5cm", "20cm", "30cm", "60cm"],
)
def test_the_size_of_the_pixels_changes_little(measure, foliage, times, null):
    if times < 1:
        other = foliage.repeat(4, axis=1).repeat(4, axis=2)
    else:
        other = foliage.reshape(4, -1, times, 240 // times, times).mean(axis=(2, 4))
    fine, metrics = measure(foliage), measure(other, cell=0.1 * times)
    assert [name for name in NAMES if np.isnan(metrics[name]).any()] == null
    assert all(name in metrics["log"] for name in null)
    for name in {"sun_chr_g", "ndvi", "bright_cv", "ndvi_sd", *TEXTURE_SCALES_M} - {*null}:
        assert metrics[name].mean() == pytest.approx(fine[name].mean(), rel=0.15), name


def test_tiles_and_threads_change_nothing(measure, foliage):
    whole, tiled = measure(foliage), measure(foliage, given={"TILE_SIZE": 64, "THREADS": 2})
    assert all(np.array_equal(whole[name], tiled[name]) for name in NAMES)


def test_each_kind_of_photo_gives_what_its_bands_allow(measure, foliage):
    full, rgb = known(measure(foliage)), known(measure(foliage[:3]))
    assert rgb == {name: value for name, value in full.items() if "ndvi" not in name and "nir" not in name}
    numbers = {"NIR_BAND": 1, "RED_BAND": 2, "GREEN_BAND": 3}
    infrared = known(measure(foliage[[3, 0, 1]], names=(), given=numbers))
    assert all(infrared[name] == full[name] for name in ("nir_mean", "ndvi", "gndvi", "ngrdi", "ndvi_sd"))
    assert not infrared.keys() & {"blue_mean", "chr_g", "exg", "hue"}
    grey = known(measure(foliage[:3].mean(axis=0)))
    of_light = ["brightness", "sun_bright", "bright_cv", "bright_skw", "shade_pct", *TEXTURE_SCALES_M]
    assert grey == pytest.approx({name: full[name] for name in of_light}, abs=2e-5)


def test_crowns_and_photos_may_be_in_any_crs(measure, foliage, tmp_path):
    usual, to_degrees = measure(foliage), osr.CoordinateTransformation(reference(EPSG), reference(4326))
    warped = str(tmp_path / "warped.tif")
    gdal.Warp(warped, str(tmp_path / "photo.tif"), dstSRS="EPSG:3857", resampleAlg="cubic")
    crowns = [ogr.CreateGeometryFromWkt(wkt) for wkt in DISCS]
    for crown in crowns:
        crown.Transform(to_degrees)
    moved = measure(warped, [crown.ExportToWkt() for crown in crowns], crowns_crs=4326)
    for name in ("chr_g", "ndvi", "tex_1m", "bright_cv"):
        assert moved[name] == pytest.approx(usual[name], rel=0.04)


def test_crowns_that_are_cut_off_or_tiny(measure):
    pixels = np.tile(LEAF, (1, 20, 30))
    pixels[:, :, 20:] = 0
    pixels[:, 5, 5] = 90
    crowns = [square(-3, 0, 4), square(8, 0, 4), square(11, 0, 3), square(900, 0, 4), square(2.55, 2.55, 0.1)]
    metrics = measure(pixels, [*crowns, "POLYGON EMPTY"], cell=0.5, nodata=0)
    assert metrics["pixels"].tolist() == [16, 32, 0, 0, 1, 0]
    assert metrics["photo_pct"].tolist() == [25, 50, 0, 0, 100, 0]
    assert metrics["ndvi"][:2] == pytest.approx(2 / 3, abs=1e-5)
    assert not any(known(metrics, row) for row in (2, 3, 5))
    assert known(metrics, 4)["red_mean"] == pytest.approx(90 / 255, abs=1e-5)
    assert not known(metrics, 4).keys() & {"hue", "bright_cv", "tex_1m"}
    assert "3 of 6 crowns lie off photo.tif" in metrics["log"]
    assert "1 of 6 crowns lie mostly off" in metrics["log"]


def test_a_black_crown_has_no_ratios(measure):
    metrics = known(measure(np.zeros((4, 20, 20), np.uint8), [square(0, 0, 5)], cell=0.5))
    assert metrics == {field.name: 0 for field in BRIGHTNESS}


def test_a_huge_sparse_mosaic_is_read_only_under_its_crowns(measure, tmp_path):
    corners = [(WEST + away, 0.1, 0, NORTH - away, 0, -0.1) for away in (0, 30_000)]
    pixels = np.tile(LEAF, (1, 50, 50))
    parts = [
        str(write_raster(tmp_path / f"{i}.tif", pixels[:3], transform=at)) for i, at in enumerate(corners)
    ]
    gdal.BuildVRT(str(tmp_path / "mosaic.vrt"), parts, VRTNodata=0)
    metrics = measure(tmp_path / "mosaic.vrt", [square(away + 1, away + 1, 3) for away in (0, 9000, 30_000)])
    assert metrics["pixels"].tolist() == [900, 0, 900]


def test_progress_rises_and_cancelling_stops(foliage, tmp_path):
    job = Job(Log(), tile_size=64)
    photo = open_raster(write_raster(tmp_path / "photo.tif", foliage, 0.1), "photo", job)
    crowns = open_layer(write_layer(tmp_path / "crowns.gpkg", DISCS), job)
    write_metrics(crowns, tmp_path / "whole.gpkg", job, photo=photo)
    assert job.feedback.fractions == pytest.approx(np.arange(1, 10) / 9)
    job.feedback.cancelled = lambda: len(job.feedback.fractions) > 11
    with pytest.raises(CancelledError):
        write_metrics(crowns, tmp_path / "stopped.gpkg", job, photo=photo)


def test_what_cannot_be_measured_is_refused(run, measure, foliage, tmp_path):
    with pytest.raises(QgsProcessingException, match=r"No crown of .* lies on photo\.tif"):
        measure(foliage, [square(500, 0, 4)])
    with pytest.raises(QgsProcessingException, match="so it is no crown"):
        measure(foliage, [square(0, 0, 300)])
    with pytest.raises(QgsProcessingException, match=r"nothing to measure.*POINTS.*PHOTO"):
        measure(None)
    index = run("vegetationindex", INPUT=tmp_path / "photo.tif", OUTPUT=tmp_path / "index.tif")["OUTPUT"]
    with pytest.raises(QgsProcessingException, match=r"is the index ndvi\. Give the photo"):
        measure(index)
    assert not (tmp_path / "out.gpkg").exists()


def test_no_crowns_give_an_empty_layer_with_all_its_fields(measure, foliage):
    assert measure(foliage, []).keys() >= {"pixels", *NAMES}
