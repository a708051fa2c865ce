import pytest
from osgeo import gdal
from support import box, write_layer

from crownwise.core.io.layers import open_layer
from crownwise.core.io.numbers import parse_numbers
from crownwise.core.runtime.errors import CrownwiseError


def test_a_geopackage_of_several_layers_needs_a_name(tmp_path, job):
    path = write_layer(tmp_path / "estate.gpkg", [box(0, 0, 9, 9)])
    stands = write_layer(tmp_path / "other.gpkg", [box(0, 0, 1, 1), box(1, 0, 2, 1)])
    gdal.VectorTranslate(str(path), str(stands), accessMode="update", layerName="stands")
    with pytest.raises(CrownwiseError, match="layer, stands"):
        open_layer(path, job)
    assert open_layer(f"{path}|layername=stands", job).count == 2


def test_a_point_that_may_mark_thousands_is_refused():
    with pytest.raises(CrownwiseError, match="thousands"):
        parse_numbers(["1.250", "980"], "stems")
    assert parse_numbers(["1.250", "2"], "radius").tolist() == [1.25, 2]
