import csv

import numpy as np
import pytest
from points_support import write_cloud
from stands_support import SOUTH, rectangle, stands_layer, trees_layer
from support import WEST, read_layer, write_raster

from crownwise.core.allometry.allometry import Allometry
from crownwise.core.allometry.estimation import write_biomass
from crownwise.core.geometry.crs import transform
from crownwise.core.io.layers import open_layer
from crownwise.core.io.points.survey import open_survey
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.metrics.plots.inputs import CanopyData
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.stands.counting import CountingRules
from crownwise.core.stands.options import StandOptions
from crownwise.core.stands.report import write_inventory_report
from crownwise.core.workflows.tree_layers import summarize_layer

# A hectare with a tree every 5 m.
X, Y = (axis.ravel() for axis in np.meshgrid(np.arange(2.5, 100, 5), np.arange(2.5, 100, 5)))
AT_BORDER = (np.maximum(abs(X - 50), abs(Y - 50)) > 45) * 1
HALF_OFF = [rectangle(0, 0, 50, 100), rectangle(50, 0, 150, 100), rectangle(400, 0, 500, 100)]


@pytest.fixture
def summarize(tmp_path, job):
    def summarize(trees, stands, stand_fields=None, **options):
        layer = stands_layer(tmp_path / "stands.gpkg", job, stands, **(stand_fields or {}))
        return summarize_layer(trees, job, StandOptions(layer), **options)

    return summarize


@pytest.fixture
def plantation(tmp_path, job):
    columns = {"height_m": 10 + Y / 10, "crown_d_m": 4.0, "agb_kg": 500.0, "edge": AT_BORDER}
    return trees_layer(tmp_path / "trees.gpkg", job, X, Y, **columns)


def test_plain_sums_match_a_hand_calculation(plantation, summarize, tmp_path, job):
    summarize(plantation, [rectangle(0, 0, 50, 100)], {"Trees_ha": [1], "owner": ["Ann"]}).write(
        tmp_path / "o.gpkg", job
    )
    stand = {name: values[0] for name, values in read_layer(tmp_path / "o.gpkg").items()}
    expected = {"area_ha": 0.5, "detected": 200, "trees_ha": 400, "cover_pct": 16 * np.pi, "h_mean_m": 15}
    expected.update(h_top_m=18.75, agb_t_ha=200, carb_t_ha=94, co2_t_ha=94 * 44 / 12, agb_t=100, nodata_pct=0)
    assert {name: stand[name] for name in expected} == pytest.approx(expected)
    assert np.isnan([stand[name] for name in ("trees_lo", "trees_hi", "agb_lo", "agb_hi", "co2_hi")]).all()
    assert (stand["owner"], stand["flags"]) == ("Ann", None)
    assert "biomass is uncalibrated" in job.feedback.text
    assert "same name: Trees_ha" in job.feedback.text


@pytest.mark.parametrize("source", ["crowns", "chm", "points"])
def test_ground_without_data_is_flagged_and_does_not_dilute(plantation, summarize, tmp_path, job, source):
    rng = np.random.default_rng(0)
    canopy = CanopyData()
    if source == "chm":
        # Single cells of nodata hide no trees, and must not count as missing ground.
        heights = np.where(rng.random((200, 200)) < 0.2, np.nan, rng.uniform(0, 20, (200, 200)))
        path = write_raster(tmp_path / "chm.tif", heights, transform=(WEST, 0.5, 0, SOUTH + 100, 0, -0.5))
        canopy = CanopyData(open_raster(path, "chm", job))
    if source == "points":
        x, y, z = rng.uniform(0, 100, (3, 20_000))
        z = np.where(z < 50, 0, z / 5)
        cloud = write_cloud(tmp_path / "c.las", WEST + x, SOUTH + y, z, classification=np.where(z == 0, 2, 1))
        canopy = CanopyData(survey=open_survey(cloud, job))
    columns = summarize(plantation, HALF_OFF, canopy=canopy).columns
    close = 0.1 if source == "crowns" else 0.01
    assert columns["trees_ha"] == pytest.approx([400, 400, np.nan], rel=close, nan_ok=True)
    assert columns["nodata_pct"] == pytest.approx([0, 50, 100], rel=close)
    assert list(columns["flags"]) == [None, "partly without data", "no data"]


def test_a_clearing_among_whole_crowns_has_no_trees_rather_than_no_data(summarize, tmp_path, job):
    ring = np.maximum(abs(X - 50), abs(Y - 50)) > 30
    trees = trees_layer(tmp_path / "t.gpkg", job, X[ring], Y[ring], edge=AT_BORDER[ring], agb_kg=500.0)
    columns = summarize(trees, [rectangle(30, 30, 70, 70)]).columns
    assert [columns[name][0] for name in ("trees_ha", "agb_t_ha", "nodata_pct")] == [0, 0, 0]
    assert np.isnan(columns["h_mean_m"][0])


@pytest.mark.parametrize("size", [None, 20])
def test_the_whole_area_and_a_grid_hold_every_tree(plantation, tmp_path, job, size):
    summary = summarize_layer(plantation, job, StandOptions(grid_size=size))
    summary.write(tmp_path / "out.gpkg", job)
    stands = read_layer(tmp_path / "out.gpkg")
    assert (stands["detected"].sum(), stands["agb_t"].sum()) == pytest.approx((400, 200))
    assert sum(shape.Area() for shape in stands["geometry"]) == pytest.approx(10_000, rel=0.1)
    assert all(shape.IsValid() for shape in stands["geometry"])


def test_stands_in_degrees_give_the_same_figures(plantation, tmp_path, job):
    lon, lat = transform(
        WEST + np.array([10.0, 60, 60, 10, 10]),
        SOUTH + np.array([10.0, 10, 60, 60, 10]),
        "EPSG:32632",
        "EPSG:4326",
    )
    wkt = f"POLYGON(({','.join(f'{a} {b}' for a, b in zip(lon, lat))}))"
    columns = summarize_layer(
        plantation, job, StandOptions(stands_layer(tmp_path / "s.gpkg", job, [wkt], crs=4326))
    ).columns
    assert (columns["area_ha"][0], columns["detected"][0]) == pytest.approx((0.25, 100))


def test_stems_weigh_the_sums_and_unknown_values_do_not_pass_for_zero(summarize, tmp_path, job):
    trees = trees_layer(
        tmp_path / "t.gpkg", job, [10, 20, 30], [10] * 3, stems=[3, 1, None], agb_kg=[100, 500, None]
    )
    columns = summarize(trees, [rectangle(0, 0, 100, 100)]).columns
    assert [columns[name][0] for name in ("detected", "trees_ha", "agb_t_ha")] == pytest.approx([3, 5, 1.0])
    assert "1 trees have no agb_kg" in job.feedback.text


def test_basal_area_volume_and_species_shares(summarize, tmp_path, job):
    species = ["Picea abies", "picea abies", "Fagus sylvatica", None]
    trees = trees_layer(
        tmp_path / "t.gpkg",
        job,
        [10, 20, 30, 40],
        [9] * 4,
        dbh_cm=[20, 20, 40, 20],
        species=species,
        volume_m3=0.5,
    )
    columns = summarize(trees, [rectangle(0, 0, 100, 100)]).columns
    expected = {"basal_m2ha": 0.07 * np.pi, "vol_m3_ha": 2, "sp_pic_abi": 200 / 7, "sp_fag_syl": 400 / 7}
    expected.update(sp_other=100 / 7, conif_pct=100 / 3)
    assert {name: columns[name][0] for name in expected} == pytest.approx(expected)
    assert columns["main_sp"][0] == "Fagus sylvatica"


@pytest.mark.parametrize(
    "counting", [CountingRules(omission=45, commission=11), CountingRules(omission="missed", commission=11)]
)
def test_the_correction_gives_the_check_value_and_keeps_the_sum(summarize, tmp_path, job, counting):
    trees = trees_layer(tmp_path / "t.gpkg", job, [10], [10], volume_m3=183.4)
    columns = summarize(trees, [rectangle(0, 0, 100, 100)], {"missed": [45]}, counting=counting).columns
    assert (columns["vol_raw"][0], columns["vol_m3_ha"][0]) == pytest.approx((183.4, 245.8), abs=0.05)


def test_stands_far_from_the_trees_are_refused(plantation, summarize):
    with pytest.raises(CrownwiseError, match="do not overlap"):
        summarize(plantation, [rectangle(9000, 0, 9100, 100)])


def test_a_sample_is_expanded_to_each_plots_count(tmp_path, job):
    (tmp_path / "stems.csv").write_text("plot;dbh_cm;agb_kg\n007;8,5;20\n7;20;100\nB;30;400\nC;30;400\n")
    (tmp_path / "plots.csv").write_text("plot,n\n7,10\nB,\nD,0\nE,4\n")
    stems, plots = (open_layer(tmp_path / name, job) for name in ("stems.csv", "plots.csv"))
    options = StandOptions(plots, plot_radius=np.sqrt(1000 / np.pi))
    columns = summarize_layer(
        stems, job, options, counting=CountingRules(count_field="n", min_dbh=10)
    ).columns
    assert columns["trees_ha"] == pytest.approx([50, np.nan, 0, np.nan], nan_ok=True)
    assert columns["agb_t_ha"] == pytest.approx([5, np.nan, 0, np.nan], nan_ok=True)
    assert "no stand has their plot: C" in job.feedback.text
    assert "uncalibrated" not in job.feedback.text


@pytest.mark.parametrize(
    ("limit", "within", "exceptions"), [(7, 0.2, {"3", "15"}), (10, 1.3, {"3", "4", "15"})]
)
def test_bortolots_plot_biomass_is_reproduced(shared, tmp_path, job, limit, within, exceptions):
    folder = shared / "data/bortolot"
    write_biomass(
        open_layer(folder / "trees.csv", job), tmp_path / "t.gpkg", job, Allometry("naidu_loblolly")
    )
    options, counting = (
        StandOptions(open_layer(folder / "plots.csv", job), plot_radius=15),
        CountingRules(count_field="count_dbh7", min_dbh=limit),
    )
    found = summarize_layer(open_layer(tmp_path / "t.gpkg", job), job, options, counting=counting).columns[
        "agb_t_ha"
    ]
    plots = list(csv.DictReader((folder / "plots.csv").read_text().splitlines()))
    apart = {
        p["plot"] for p, value in zip(plots, found) if abs(value - float(p[f"agb_dbh{limit}_t_ha"])) > within
    }
    assert apart == exceptions
    assert np.isnan(found).tolist() == [plot["plot"] == "12" for plot in plots]
    assert limit == 10 or found[0] == pytest.approx(69.8, abs=0.05)


def test_the_report_has_its_parts_and_keeps_names_as_text(plantation, summarize, tmp_path, job):
    summary = summarize(plantation, HALF_OFF, {"name": ["<script>x</script>", "$a^{$", "c"]})
    write_inventory_report(summary, tmp_path / "report.html", job)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        f"<h2>{part}</h2>" in page for part in ("Map", "Totals", "Stands", "Tree sizes", "Method and sources")
    )
    assert page.count("<img") == 2
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
