import numpy as np
import pytest
from qgis.core import QgsProcessingException
from support import read_raster, write_raster

# One green pixel and one black one: red, green, blue, near-infrared.
PIXELS = np.array([[[40, 0]], [[100, 0]], [[40, 0]], [[200, 0]]], np.uint16)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        ("auto", 2 / 3),
        ("ndvi", 2 / 3),
        ("nir_minus_red", 160),
        ("green_minus_red", 60),
        ("nir", 200),
        ("green", 100),
        ("excess_green", 2 / 3),
        ("green_red_ratio", 2.5),
        ("ngrdi", 3 / 7),
        ("hue", 120),
        ("brightness", 95),
    ],
)
def test_known_values(run, tmp_path, index, expected):
    photo = write_raster(tmp_path / "photo.tif", PIXELS)
    result = run("vegetationindex", INPUT=photo, INDEX=index, OUTPUT=tmp_path / "index.tif")["OUTPUT"]
    assert read_raster(result)[0] == pytest.approx([expected, 0], rel=1e-5)


def test_a_missing_band_is_named(run, tmp_path):
    photo = write_raster(tmp_path / "photo.tif", PIXELS[:3])
    with pytest.raises(QgsProcessingException, match="NIR_BAND"):
        run("vegetationindex", INPUT=photo, INDEX="ndvi", OUTPUT=tmp_path / "index.tif")
