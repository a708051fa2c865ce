import numpy as np
import pytest
from points_support import write_cloud
from stands_support import SOUTH, rectangle, stands_layer
from support import WEST, read_layer, write_layer, write_raster

from crownwise import api

STANDS = [rectangle(0, 0, 40, 40), rectangle(40, 0, 80, 40)]


@pytest.fixture
def cover(tmp_path, job):
    """Of two stands, from two crowns that overlap, and of which one reaches into the other stand."""
    crowns = [rectangle(10, 10, 30, 30), rectangle(20, 10, 50, 30)]
    write_layer(tmp_path / "crowns.gpkg", crowns, agb_kg=[1.0, 1.0])
    stands_layer(tmp_path / "stands.gpkg", job, STANDS)

    def cover(**inputs):
        api.summarize_stands(
            tmp_path / "crowns.gpkg", tmp_path / "s.gpkg", stands=tmp_path / "stands.gpkg", **inputs
        )
        return read_layer(tmp_path / "s.gpkg")["cover_pct"]

    return cover


def test_outlines_count_once_and_where_they_lie(cover):
    assert cover() == pytest.approx([100 * 600 / 1600, 100 * 200 / 1600])


@pytest.mark.parametrize("source", ["chm", "points"])
def test_heights_come_before_outlines_and_nodata_is_no_ground(cover, tmp_path, source):
    x, y = np.meshgrid(np.arange(0.25, 60, 0.5), np.arange(39.75, 0, -0.5))
    heights = np.where(x < 30, 15.0, np.where((x > 40) & (x < 50), 3.0, 0.0))
    if source == "chm":
        path = write_raster(tmp_path / "chm.tif", heights, transform=(WEST, 0.5, 0, SOUTH + 40, 0, -0.5))
    else:
        z = heights.ravel() * np.random.default_rng(0).uniform(0.8, 1.5, heights.size)
        path = write_cloud(
            tmp_path / "c.las", WEST + x.ravel(), SOUTH + y.ravel(), z, classification=np.where(z, 5, 2)
        )
    assert cover(**{source: path}) == pytest.approx([75, 50], abs=2.5 if source == "points" else 0.01)


def test_a_sampled_plantation_is_not_aliased_and_tiles_change_nothing(tmp_path, job):
    heights = np.where(np.arange(1000) % 4 < 1, 10.0, 0.0) * np.ones((1000, 1))
    chm = write_raster(tmp_path / "chm.tif", heights, 1.0, transform=(WEST, 1, 0, SOUTH + 1000, 0, -1))
    crowns = write_layer(tmp_path / "crowns.gpkg", [rectangle(10, 10, 14, 14)])
    stands_layer(tmp_path / "stands.gpkg", job, [rectangle(0, 0, 900, 900)])
    found = [
        api.summarize_stands(crowns, stands=tmp_path / "stands.gpkg", chm=chm, job=api.Job(tile_size=size))[
            "cover_pct"
        ]
        for size in (250, 1024)
    ]
    assert found[0] == found[1] == pytest.approx(25, abs=0.7)
