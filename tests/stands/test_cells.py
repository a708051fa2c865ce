import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from osgeo import ogr

from crownwise.core.data.inferred_area import InferredArea
from crownwise.core.data.mapped_area import SurveyedArea
from crownwise.core.data.trees import Trees
from crownwise.core.geometry.grid import Grid, Window
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.geometry.wkb import from_wkb
from crownwise.core.metrics.plots.cells import polygon_cells, polygon_members
from crownwise.core.metrics.plots.plot_metrics import RankedHeights
from crownwise.core.metrics.plots.stands import GridStands
from crownwise.core.runtime.job import Job

EVERYWHERE = InferredArea(Trees({}))


def star(seed, radius):
    angles = np.linspace(0, 2 * np.pi, 14, endpoint=False)
    reach = radius * np.random.default_rng(seed).uniform(0.4, 1, len(angles))
    return Shapes.from_rings(np.column_stack([reach * np.cos(angles), reach * np.sin(angles)])[None])


@given(st.integers(0, 1000), st.floats(40, 300))
def test_cells_are_plot_sized_and_hold_each_point_of_the_stand_once(seed, radius):
    stand = star(seed, radius)
    cells = polygon_cells(stand, EVERYWHERE, 0.07, Job())
    assert cells.hectares.sum() == pytest.approx(stand.areas()[0] / 10_000)
    assert 0.04 < cells.hectares.min() <= cells.hectares.max() < 0.11
    x, y = np.random.default_rng(seed).uniform(-radius, radius, (2, 3000))
    inside = np.flatnonzero(stand.contains(0, x, y))
    assert np.array_equal(np.sort(cells.locate(x, y).point), inside)
    assert np.array_equal(np.sort(polygon_members(stand, x, y).point), inside)


def test_a_large_stand_with_a_hole_and_an_island_has_cells_of_the_stated_areas():
    wkt = "MULTIPOLYGON(((0 0,500 0,500 90,0 90,0 0),(30 30,60 30,60 60,30 60,30 30)),((0 200,40 200,40 240,0 200)))"
    stand = from_wkb([bytes(ogr.CreateGeometryFromWkt(wkt).ExportToIsoWkb(ogr.wkbNDR))])
    cells = polygon_cells(stand, EVERYWHERE, 0.02, Job())
    x, y = np.meshgrid(np.arange(0.25, 500, 0.5), np.arange(0.25, 240, 0.5))
    counted = np.bincount(cells.locate(x.ravel(), y.ravel()).owner) * 0.25 / 10_000
    assert counted == pytest.approx(cells.hectares, rel=0.12)


def test_a_top_on_a_shared_border_belongs_to_one_stand():
    stands = Shapes.boxes(np.array([[0, 0, 10, 10], [10, 0, 20, 10], [0, 10, 20, 20]]))
    members = polygon_members(stands, np.array([10.0, 5, 10, np.nan]), np.array([5.0, 10, 10, np.nan]))
    assert sorted(zip(members.point, members.owner)) == [(0, 1), (1, 2), (2, 2)]


@pytest.mark.parametrize(("size", "squares"), [(100, 1), (25, 16), (12.5, 64)])
def test_any_grid_is_worked_in_plot_sized_cells(size, squares):
    x, y = np.random.default_rng(0).uniform(-100, 0, (2, 500))
    mapped_area = SurveyedArea.from_masks(
        Grid(-100, 0, 1, 100, 100), [(Window(0, 0, 100, 100), np.ones((100, 100), bool))]
    )
    grid = GridStands(size, mapped_area, Trees.from_tops(x, y), Job())
    cells = grid.cells(mapped_area, 0.0625, Job())
    assert len(grid) == squares
    assert cells.hectares == pytest.approx([0.0625] * 16)
    assert grid.mapped_hectares.sum() == pytest.approx(1)
    assert all(grid.shapes.contains(stand, x[point], y[point]) for point, stand in zip(*grid.members(x, y)))
    assert len(cells.locate(x, y).point) == 500


@given(st.lists(st.lists(st.floats(1, 50), max_size=12), min_size=1, max_size=4))
def test_quartiles_and_top_height_agree_with_sorting(units):
    unit = np.repeat(np.arange(len(units)), [len(heights) for heights in units])
    ranked = RankedHeights(unit, np.concatenate(units), np.ones(len(unit)), len(units))
    for share in (0.25, 0.5, 0.75):
        assert ranked.quantile(share).tolist() == [sorted(h)[int(share * len(h))] if h else 0 for h in units]
    tops = [np.mean(sorted(h)[-3:]) if h else np.nan for h in units]
    assert ranked.top(np.full(len(units), 0.03)) == pytest.approx(tops, nan_ok=True)
