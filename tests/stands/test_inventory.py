import re

import numpy as np
import pytest
from qgis.core import QgsProcessingException, QgsProcessingModelAlgorithm
from support import NORTH, WEST, box, cone_forest, read_layer, write_layer, write_raster

from crownwise.algorithms.provider import MODELS
from crownwise.core.runtime.job import Job
from crownwise.core.simulation import files
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.stand import field_plots


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A folder with the points and the nine plots of a simulated hectare, and its true trees."""
    folder, stand = tmp_path_factory.mktemp("survey"), simulate_stand("mixed", size=100, seed=1)
    files.write_cloud(stand, folder / "points.laz", Job(), 5, False)
    files.write_plots(field_plots(stand), folder / "plots.gpkg")
    return folder, stand


def test_a_height_model_gives_crowns_stands_and_a_report(run, tmp_path):
    chm = write_raster(tmp_path / "chm.tif", cone_forest())
    stands = write_layer(
        tmp_path / "stands.gpkg", [box(WEST + x, NORTH - 80, WEST + x + 40, NORTH) for x in (0, 40)]
    )
    outputs = {
        "OUTPUT": tmp_path / "crowns.shp",
        "SUMMARY": tmp_path / "out.gpkg",
        "REPORT": tmp_path / "report.html",
    }
    result = run("forestinventory", INPUT=chm, STANDS=stands, EQUATION="jucker_broadleaf", **outputs)
    crowns, summary = read_layer(outputs["OUTPUT"]), read_layer(outputs["SUMMARY"])
    assert summary["detected"].sum() == len(crowns["agb_kg"]) == result["TREE_COUNT"] > 50
    assert result["AGB_T_HA"] == pytest.approx(crowns["agb_kg"].sum() / 640)
    assert "uncalibrated" in result["log"]
    assert "crown equation for broadleaves" in outputs["REPORT"].read_text(encoding="utf-8")


def test_bare_ground_gives_an_empty_layer_and_zeros(run, tmp_path):
    chm = write_raster(tmp_path / "chm.tif", np.zeros((80, 80)))
    result = run(
        "forestinventory", INPUT=chm, OUTPUT=tmp_path / "crowns.gpkg", REPORT=tmp_path / "report.html"
    )
    assert len(read_layer(tmp_path / "crowns.gpkg")["carbon_kg"]) == 0
    assert (result["AREA_HA"], result["TREES_HA"], result["AGB_T_HA"]) == pytest.approx((0.16, 0, 0))


def test_a_photo_gives_stems_and_with_heights_biomass(run, tmp_path):
    heights = cone_forest()
    green = np.stack([np.full(heights.shape, 60), 50 + 6 * heights, np.full(heights.shape, 50)]).astype(
        np.uint8
    )
    inputs = {"INPUT": write_raster(tmp_path / "photo.tif", green), "OUTPUT": tmp_path / "crowns.gpkg"}
    alone = run("forestinventory", REPORT=tmp_path / "r.html", **inputs)
    assert (
        "biomass" not in re.sub('src="[^"]*"', "", (tmp_path / "r.html").read_text(encoding="utf-8")).lower()
    )
    assert alone["TREES_HA"] > 0
    assert alone["AGB_T_HA"] is None
    assert run("forestinventory", CHM=write_raster(tmp_path / "chm.tif", heights), **inputs)["AGB_T_HA"] > 10


def test_no_input_is_refused_and_nothing_is_written(run, tmp_path):
    with pytest.raises(QgsProcessingException, match="Give a raster as INPUT"):
        run("forestinventory", OUTPUT=tmp_path / "crowns.gpkg")
    assert not list(tmp_path.iterdir())


def test_the_lidar_model_calibrates_and_its_file_serves_the_inventory(run, survey, tmp_path):
    folder, stand = survey
    outputs = {"trees:Crowns": tmp_path / "crowns.gpkg", "stands:Stand figures": tmp_path / "stands.gpkg"}
    outputs.update(
        {"train:Biomass model": tmp_path / "model.json", "train:Training report": tmp_path / "model.html"}
    )
    fields = {"PLOTS": folder / "plots.gpkg", "BIOMASS_FIELD": "agb_t_ha", "DENSITY_FIELD": "trees_ha"}
    run("LiDAR and plots to biomass", POINTS=folder / "points.laz", **fields, **outputs)
    whole = read_layer(tmp_path / "stands.gpkg")
    assert whole["agb_t"] == pytest.approx([stand.agb_kg.sum() / 1000], rel=0.2)
    assert whole["agb_t"] == pytest.approx([read_layer(tmp_path / "crowns.gpkg")["agb_kg"].sum() / 1000])
    assert "Guessing the mean" in (tmp_path / "model.html").read_text(encoding="utf-8")
    again = run(
        "forestinventory",
        POINTS=folder / "points.laz",
        BIOMASS_MODEL=tmp_path / "model.json",
        OUTPUT="memory:",
    )
    assert (again["AGB_T_HA"], again["TREES_HA"]) == pytest.approx(
        (whole["agb_t_ha"][0], whole["trees_ha"][0])
    )


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.model3")), ids=lambda path: path.stem)
def test_ready_made_models_are_listed_and_fit_their_algorithms(provider, path):
    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(path))
    assert model.validate() == (True, [])
    assert provider.algorithm(model.name())
    for child in model.childAlgorithms().values():
        assert all(map(child.algorithm().parameterDefinition, child.parameterSources()))


@pytest.mark.parametrize(
    ("settings", "with_stands"),
    [({"WOOD_DENSITY": 0.6}, False), ({"PLOT_RADIUS": 15}, False), ({"PLOT_RADIUS": 15}, True)],
)
def test_a_setting_that_has_no_use_is_named(run, tmp_path, settings, with_stands):
    inputs = {"INPUT": write_raster(tmp_path / "chm.tif", cone_forest()), "OUTPUT": "memory:"}
    if with_stands:
        inputs["STANDS"] = write_layer(tmp_path / "stands.gpkg", [box(WEST, NORTH - 80, WEST + 40, NORTH)])
    assert f"use for {min(settings)}" in run("forestinventory", **inputs, **settings)["log"]
    assert "use for" not in run("forestinventory", **inputs)["log"]
