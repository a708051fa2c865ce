import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cone_forest, read_raster, write_raster

from crownwise.core.canopy.options import PitRule
from crownwise.core.canopy.pits import fill_pits
from crownwise.core.io.raster_opening import open_raster


def plateau(*cells, height=10):
    heights = np.full((8, 8), 20, np.float32)
    heights[tuple(np.transpose(cells))] = height
    return heights


def speckled(seed, size):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((size, size)) < 0.05, np.nan, rng.uniform(0, 30, (size, size))).astype(
        np.float32
    )


@pytest.mark.parametrize(("height", "filled"), [(17, 20), (18, 18), (18.5, 18.5)])
def test_only_cells_deeper_than_the_threshold_are_pits(height, filled):
    assert fill_pits(plateau((3, 3), height=height), PitRule())[3, 3] == filled


def test_a_pit_takes_the_mean_of_its_neighbours():
    assert fill_pits(np.array([[22, 20, 22], [20, 5, 20], [22, 20, 22]]), PitRule())[1, 1] == 21


@pytest.mark.parametrize("neighbour", [(3, 4), (4, 4)])
def test_touching_pits_are_filled_by_a_cross(neighbour):
    assert (fill_pits(plateau((3, 3), neighbour), PitRule()) == 20).all()


def test_a_block_of_four_stays():
    heights = plateau((3, 3), (3, 4), (4, 3), (4, 4))
    np.testing.assert_equal(fill_pits(heights, PitRule()), heights)


def test_a_clean_cone_is_unchanged():
    cone = cone_forest(40, trees=1)
    np.testing.assert_equal(fill_pits(cone, PitRule()), cone)


@given(st.integers(0, 1000), st.integers(1, 20), st.integers(0, 3))
def test_nothing_is_lowered_and_the_maximum_and_nodata_are_kept(seed, size, passes):
    before = speckled(seed, size)
    after = fill_pits(before, PitRule(passes=passes))
    np.testing.assert_equal(np.isnan(after), np.isnan(before))
    assert not (after < before).any()
    assert np.nan_to_num(after).max() == np.nan_to_num(before).max()


def test_the_algorithm_in_tiles_equals_the_whole(run, tmp_path, job):
    source = write_raster(tmp_path / "chm.tif", speckled(0, 70))
    chm = open_raster(source, "chm", job)
    block = chm.read(chm.grid.extent)
    before = block.masked(block.values[0])
    result = run(
        "fillpits",
        INPUT=source,
        PIT_PASSES=3,
        TILE_SIZE=16,
        OUTPUT=tmp_path / "out.tif",
        CHANGED=tmp_path / "pits.tif",
    )
    expected = fill_pits(before, PitRule(passes=3))
    np.testing.assert_equal(read_raster(result["OUTPUT"]), expected)
    np.testing.assert_equal(
        read_raster(result["CHANGED"]), np.where(np.isnan(before), np.nan, expected > before)
    )
    assert f"Filled {(expected > before).sum():,} pits" in result["log"]
