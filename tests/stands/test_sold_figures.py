"""Basal area, volume and diameter classes from a stem list; their check; and totals for a project."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qgis.core import QgsProcessingException
from stands_support import SOUTH, TRANSFORM, Forest, rectangle, stands_layer, trees_layer
from support import WEST, Log, read_layer, write_raster

from crownwise import api
from crownwise.core.calibration.classes import ClassTally
from crownwise.core.calibration.field_record import PlotValues
from crownwise.core.calibration.model import load_biomass_model
from crownwise.core.calibration.sampling import Sample
from crownwise.core.data.quantities import BASAL_AREA, STEMS, VOLUME
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job

FOREST = Forest()
SQUARES, MASKS = FOREST.squares()
ACRE = 0.40468564224
# Each detected tree is a stem, and hides a thin one.
DBH = np.r_[1.5 * FOREST.height, np.full(1200, 9.0)] * np.random.default_rng(2).uniform(0.9, 1.1, 2400)
HEIGHT, BASAL = np.r_[FOREST.height, np.full(1200, 8.0)], np.pi * (DBH / 200) ** 2
PLOT = np.tile(np.argmax(MASKS, axis=0), 2)
TRAIN = np.arange(36) % 3 > 0


def per_plot(values):
    return np.bincount(PLOT, np.broadcast_to(values, 2400)) / 0.0625


def stem_list(path, **columns):
    columns = {"plot": [f"P{i}" for i in PLOT], "species": ["Picea abies"] * 2400, "dbh_cm": DBH, **columns}
    rows = [columns.keys(), *zip(*columns.values())]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    return path


@pytest.fixture(scope="module")
def cruised(tmp_path_factory):
    """A folder with crowns, heights, plots to train and to test on, their stems, two stands and a model."""
    folder, job = tmp_path_factory.mktemp("cruised"), Job(Log())
    FOREST.layer(folder / "crowns.gpkg", job)
    write_raster(folder / "chm.tif", FOREST.heights(), transform=TRANSFORM)
    for name, keep in (("train", TRAIN), ("test", ~TRAIN)):
        names, shapes = [f"P{i}" for i in np.flatnonzero(keep)], list(np.array(SQUARES)[keep])
        stands_layer(folder / f"{name}.gpkg", job, shapes, plot=names)
    halves = [rectangle(0, 0, 75, 150), rectangle(75, 0, 150, 75), rectangle(75, 75, 150, 150)]
    stands_layer(folder / "stands.gpkg", job, halves, name=["W", "SE", "NE"], age=["young", "old", "Old"])
    stems = stem_list(folder / "stems.csv", height_m=HEIGHT)
    files = (folder / name for name in ("crowns.gpkg", "train.gpkg", "model.json"))
    api.train_biomass(*files, trees=stems, method="combined", report=folder / "training.html", job=job)
    return folder


def summed(folder, **options):
    inputs = {"model": folder / "model.json", "chm": folder / "chm.tif"}
    return api.summarize_stands(folder / "crowns.gpkg", **{**inputs, **options})


def trained_values(cruised, tmp_path, quantity, plots=None, **options):
    model = tmp_path / "model.json"
    api.train_biomass(
        cruised / "crowns.gpkg", plots or cruised / "train.gpkg", model, method="ratio", **options
    )
    return load_biomass_model(model).field.values[quantity].observed


def test_a_stem_list_gives_each_plots_totals(cruised):
    record = load_biomass_model(cruised / "model.json").field
    for quantity, values in ((STEMS, 1.0), (BASAL_AREA, BASAL), (VOLUME, 0.5 * BASAL * HEIGHT)):
        assert record.values[quantity].observed == pytest.approx(per_plot(values)[TRAIN])
    assert record.min_dbh == pytest.approx(8.1, abs=0.01)
    assert "0.5 × basal area × height" in (cruised / "training.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("heading", "size"), [("Volumen", 1), ("vol (ft3)", 0.3048**3), ("vol_dm3", 0.001)])
def test_volume_comes_from_the_lists_own_column_in_its_unit(cruised, tmp_path, heading, size):
    volume = 0.4 * BASAL * HEIGHT
    stems = stem_list(tmp_path / "s.csv", height_m=HEIGHT, **{heading: volume / size})
    assert trained_values(cruised, tmp_path, VOLUME, trees=stems) == pytest.approx(per_plot(volume)[TRAIN])


def test_volumes_in_an_unstated_unit_are_refused(cruised, tmp_path):
    stems = stem_list(tmp_path / "s.csv", height_m=HEIGHT, volume=400 * BASAL * HEIGHT)
    with pytest.raises(CrownwiseError, match="Give their unit in COLUMNS"):
        trained_values(cruised, tmp_path, VOLUME, trees=stems)


def test_an_expression_gives_volume_and_a_second_run_does_not_take_it_as_measured(run, cruised, tmp_path):
    first, second = tmp_path / "a.gpkg", tmp_path / "b.gpkg"
    run(
        "estimatebiomass",
        INPUT=cruised / "stems.csv",
        VOLUME_EXPRESSION="dbh_cm^2 / 1000",
        UNITS="us",
        OUTPUT=first,
    )
    run("estimatebiomass", INPUT=first, FORM_FACTOR=0.4, OUTPUT=second)
    assert read_layer(first)["volume_m3"] == pytest.approx(DBH**2 / 1000)
    assert read_layer(second)["volume_ft3"] * 0.3048**3 == pytest.approx(0.4 * BASAL * HEIGHT)


def test_the_dead_the_thin_and_plots_that_were_not_measured_are_left_out(cruised, tmp_path, job):
    dead, names = np.arange(2400) % 5 == 0, [f"P{i}" if i != 1 else "elsewhere" for i in PLOT]
    stems = stem_list(
        tmp_path / "s.csv", height_m=[20, *[""] * 2399], status=np.where(dead, "dead", "live"), plot=names
    )
    found = trained_values(cruised, tmp_path, STEMS, trees=stems, min_dbh=12, job=job)
    assert found == pytest.approx(per_plot(~dead & (DBH >= 12))[TRAIN][1:])
    assert "have none in s.csv: P1." in job.feedback.text


@pytest.mark.parametrize(
    ("heading", "factor"), [("basal_m2ha", 1), ("G_m2", 1), ("BA ft2/ac", ACRE / 0.3048**2)]
)
def test_basal_area_is_taken_as_its_heading_gives_it(cruised, tmp_path, job, heading, factor):
    stands_layer(tmp_path / "p.gpkg", job, SQUARES, **{heading: per_plot(BASAL) * factor})
    found = trained_values(cruised, tmp_path, BASAL_AREA, tmp_path / "p.gpkg", basal_field=heading)
    assert found == pytest.approx(per_plot(BASAL))


@pytest.mark.parametrize("areas", ["stands", "grid"])
def test_classes_add_up_to_each_stand_and_hold_the_hidden_stems(cruised, tmp_path, areas):
    options = {"stands": cruised / "stands.gpkg"} if areas == "stands" else {"grid_size": 50}
    summed(cruised, output=tmp_path / "s.gpkg", classes=tmp_path / "c.gpkg", **options)
    stands, classes = read_layer(tmp_path / "s.gpkg"), read_layer(tmp_path / "c.gpkg")
    for name in ("trees_ha", "basal_m2ha"):
        assert classes[name].reshape(len(stands[name]), -1).sum(axis=1) == pytest.approx(stands[name])
    assert set(classes["dbh_to"] - classes["dbh_from"]) == {5}
    thin = classes["trees_ha"][classes["dbh_from"] == 5]
    assert thin / stands["trees_ha"] == pytest.approx(0.5, abs=0.12)
    assert (stands["vol_lo"] < stands["vol_m3_ha"]).all()


def test_the_classes_of_a_stem_list_are_its_tally(cruised, tmp_path, job):
    stands_layer(tmp_path / "p.gpkg", job, SQUARES, plot=[f"P{i}" for i in range(36)])
    api.summarize_stands(cruised / "stems.csv", stands=tmp_path / "p.gpkg", classes=tmp_path / "c.gpkg")
    classes = read_layer(tmp_path / "c.gpkg")
    twenties = (DBH >= 20) & (DBH < 25)
    assert classes["basal_m2ha"][classes["dbh_from"] == 20] == pytest.approx(per_plot(BASAL * twenties))


@given(st.floats(1, 5000), st.floats(0.1, 120))
def test_any_stems_and_basal_area_are_matched(stems, basal):
    tally = ClassTally.from_stems(DBH, np.ones(2400), np.zeros(2400, int), 1)
    matched = tally.matched(np.array([stems]), np.array([basal]))
    assert (matched.stems.sum(), matched.basal.sum()) == pytest.approx((stems, basal))


@pytest.mark.parametrize("size", [7, 25, 40, 150])
def test_trees_add_up_to_any_grid_and_the_total_is_that_of_the_whole(cruised, tmp_path, size):
    inputs = {"model": cruised / "model.json", "chm": cruised / "chm.tif"}
    api.estimate_biomass(cruised / "crowns.gpkg", tmp_path / "t.gpkg", **inputs)
    whole, gridded = summed(cruised), summed(cruised, output=tmp_path / "g.gpkg", grid_size=size)
    for name in ("agb_t_ha", "agb_lo", "agb_hi", "trees_hi", "vol_lo", "data_ha"):
        assert gridded[name] == pytest.approx(whole[name])
    trees, squares = read_layer(tmp_path / "t.gpkg"), read_layer(tmp_path / "g.gpkg")
    west, east, south, north = np.array([shape.GetEnvelope() for shape in squares["geometry"]]).T[..., None]
    x, y = WEST + FOREST.x, SOUTH + FOREST.y
    inside = (x >= west) & (x < east) & (y >= south) & (y < north)
    assert inside @ trees["agb_kg"] / 1000 == pytest.approx(squares["agb_t"])
    assert inside @ trees["volume_m3"] == pytest.approx(squares["vol_m3"])


@pytest.mark.parametrize("sampled", [False, True])
def test_strata_add_up_and_roots_follow_the_biomass(cruised, tmp_path, sampled):
    options = {"stands": cruised / "stands.gpkg", "stratum_field": "age", "root_ratio": 0.25}
    totals = summed(cruised, totals=tmp_path / "t.gpkg", sampled=sampled, **options)
    table = read_layer(tmp_path / "t.gpkg")
    assert list(table["stratum"]) == ["young", "old", "Total"]
    assert table["agb_t"][:2].sum() == pytest.approx(table["agb_t"][2])
    assert table["agb_unc"] == pytest.approx(100 * (table["agb_hi"] / table["agb_t_ha"] - 1))
    assert totals["tco2_hi"] == pytest.approx(totals["agb_hi"] * 1.25 * 0.47 * 44 / 12)
    assert totals["basal_m2ha"] == pytest.approx(BASAL.sum() / 2.25, rel=0.03)


def test_a_sample_needs_a_model_whose_plots_lie_in_the_stands(cruised, tmp_path, job):
    stands_layer(tmp_path / "s.gpkg", job, [rectangle(0, 0, 25, 50)])
    old = Path(__file__).parents[1] / "fixtures/models/biomass_auto.json"
    for options, words in (
        ({"stands": tmp_path / "s.gpkg"}, "no sample of them"),
        ({"model": old}, "does not record"),
    ):
        with pytest.raises(CrownwiseError, match=words):
            summed(cruised, sampled=True, **options)


def test_the_estimate_from_clusters_agrees_with_the_textbook():
    observed = np.array([10.0, 14, 30, 20, 22, 24, 12])
    sample = Sample(np.array([0, 0, 1, 2, 2, 2, 3]), np.zeros(7, int), np.ones(1))
    sizes, means = np.array([2, 1, 3, 1]), np.array([12, 30, 22, 12])
    variance = np.sum((sizes / sizes.mean()) ** 2 * (means - observed.mean()) ** 2) / (4 * 3)
    value, _, high = sample.plots_alone(observed)
    assert (value[0], high[0] - value[0]) == pytest.approx((observed.mean(), 2.353363 * variance**0.5))


def test_the_sampled_interval_holds_the_truth_though_the_model_is_biased():
    rng, held, widths = np.random.default_rng(0), [], []
    clusters = np.repeat(np.arange(12), 4)
    sample = Sample(clusters, np.zeros(48, int), np.ones(1))
    for _ in range(1000):
        mapped = 200 + rng.normal(0, 60, 12)[clusters] + rng.normal(0, 30, 48)
        observed = mapped + 25 + rng.normal(0, 20, 12)[clusters] + rng.normal(0, 20, 48)
        assisted, alone = (
            sample.model_assisted(200, PlotValues(observed, mapped, mapped)),
            sample.plots_alone(observed),
        )
        held.append(assisted.low <= 225 <= assisted.high)
        widths.append((assisted.high - assisted.low) / (alone.high - alone.low))
    assert np.mean(held) == pytest.approx(0.9, abs=0.025)
    assert np.mean(widths) < 0.5


def test_the_check_agrees_with_the_summary_and_names_plots_that_the_model_saw(run, cruised, tmp_path):
    inputs = {
        "INPUT": cruised / "crowns.gpkg",
        "MODEL": cruised / "model.json",
        "TREES": cruised / "stems.csv",
    }
    inputs.update(CHM=cruised / "chm.tif", OUTPUT=tmp_path / "checked.gpkg")
    result = run("assessstands", PLOTS=cruised / "test.gpkg", REPORT=tmp_path / "r.html", **inputs)
    summed(cruised, output=tmp_path / "s.gpkg", stands=cruised / "test.gpkg")
    checked, stands = read_layer(tmp_path / "checked.gpkg"), read_layer(tmp_path / "s.gpkg")
    truth = per_plot(BASAL)[~TRAIN]
    assert (checked["basal_obs"], checked["basal_hi"]) == (
        pytest.approx(truth),
        pytest.approx(stands["basal_hi"]),
    )
    errors, held = stands["basal_m2ha"] - truth, (stands["basal_lo"] <= truth) & (truth <= stands["basal_hi"])
    scores = [result[f"BASAL_{name}"] for name in ("RMSE", "BIAS", "COVERED")]
    assert scores == pytest.approx([np.sqrt(np.mean(errors**2)), errors.mean(), held.mean()])
    assert 0 < result["CLASS_ERROR"] < 0.3
    assert "was trained on" not in result["log"]
    assert "trained on 24 of these 24" in run("assessstands", PLOTS=cruised / "train.gpkg", **inputs)["log"]


def test_plain_sums_are_checked_without_intervals(run, tmp_path, job):
    FOREST.layer(tmp_path / "t.gpkg", job, agb_kg=FOREST.kg / 2)
    FOREST.plots(tmp_path / "p.gpkg", job)
    inputs = {"INPUT": tmp_path / "t.gpkg", "PLOTS": tmp_path / "p.gpkg", "OUTPUT": "memory:"}
    result = run("assessstands", BIOMASS_FIELD="agb", REPORT=tmp_path / "r.html", **inputs)
    assert (result["AGB_BIAS"], result["AGB_COVERED"]) == (pytest.approx(-FOREST.kg.sum() / 4500), None)
    with pytest.raises(QgsProcessingException, match="Give the plots' stems as TREES"):
        run("assessstands", **inputs)


def test_us_units_are_added_to_the_layers_and_fill_the_report(run, cruised, tmp_path):
    outputs = {"OUTPUT": tmp_path / "s.shp", "CLASSES": tmp_path / "c.gpkg", "REPORT": tmp_path / "r.html"}
    inputs = {
        "INPUT": cruised / "crowns.gpkg",
        "MODEL": cruised / "model.json",
        "STANDS": cruised / "stands.gpkg",
    }
    run(
        "summarizestands",
        UNITS="us",
        SAMPLED=True,
        ROOT_RATIO=0.2,
        SURVEY_DATE="May 2024",
        **inputs,
        **outputs,
    )
    stands, classes = read_layer(outputs["OUTPUT"]), read_layer(outputs["CLASSES"])
    factors = {
        ("area_ac", "area_ha"): 2.47105,
        ("ba_ft2_ac", "basal_m2ha"): 4.356,
        ("vol_hi_ac", "vol_hi"): 14.2913,
        ("agb_tn_ac", "agb_t_ha"): 0.44609,
        ("trees_ac", "trees_ha"): 0.404686,
        ("h_top_ft", "h_top_m"): 3.28084,
    }
    for (us, metric), factor in factors.items():
        assert stands[us] == pytest.approx(factor * stands[metric], rel=1e-5)
    assert classes["from_in"] == pytest.approx(classes["dbh_from"] / 2.54)
    page = outputs["REPORT"].read_text(encoding="utf-8")
    for words in (
        "crowns.gpkg",
        "EPSG:32632",
        "May 2024",
        "24 field plots",
        "3.19 in",
        "Plots alone",
        "jenkins_spruce",
    ):
        assert words in page
    assert not re.search(r"<th[^>]*>[^<]*(\bha\b|m²|m³|\(t\)|\(m\)|cm)", page)


def test_trees_with_no_wood_get_a_report_of_trees_and_canopy(tmp_path, job):
    trees_layer(tmp_path / "t.gpkg", job, FOREST.x, FOREST.y, crown_d_m=3.0)
    api.summarize_stands(tmp_path / "t.gpkg", grid_size=50, report=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<h1>Tree and canopy report" in page
    assert "<b>–</b>" not in page
