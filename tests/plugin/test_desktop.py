"""What the desktop adds: selections, filters, loading with a style, and translation."""

import runpy

import pytest
from photos_support import forest_photo
from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsRenderContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QImage
from support import CHECKOUT, NORTH, WEST, QgisLog, box, cone_forest, read_layer, write_layer, write_raster

from crownwise.algorithms.framework.algorithm import Algorithm
from crownwise.algorithms.framework.styles import STYLES


@pytest.fixture
def project(provider):
    yield QgsProject.instance()
    QgsProject.instance().clear()


@pytest.fixture
def chm(tmp_path):
    return str(write_raster(tmp_path / "chm.tif", cone_forest()))


def run_and_load(project, name, outputs, **parameters):
    algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"crownwise:{name}")
    context, log = QgsProcessingContext(), QgisLog()
    context.setProject(project)
    parameters.update(
        {output: QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", project) for output in outputs}
    )
    assert algorithm.run(parameters, context, log)[1]
    handleAlgorithmResults(algorithm, context, log, parameters=parameters)
    return {layer.name(): layer for layer in project.mapLayers().values()}


def test_results_load_named_styled_and_with_aliases(project, chm):
    layers = run_and_load(project, "forestinventory", ["OUTPUT", "SUMMARY"], INPUT=chm, GRID_SIZE=40)
    crowns, stands = layers["Crowns with biomass"], layers["Stands"]
    assert "agb_kg" in crowns.renderer().classAttribute()
    assert "agb_t_ha" in stands.renderer().classAttribute()
    for layer in (crowns, stands):
        assert all(field.alias() for field in layer.fields())
        renderer, drawing = layer.renderer().clone(), QgsRenderContext()
        drawing.setExpressionContext(layer.createExpressionContext())
        renderer.startRender(drawing, layer.fields())
        for feature in layer.getFeatures():
            drawing.expressionContext().setFeature(feature)
            assert renderer.willRenderFeature(feature, drawing)
        renderer.stopRender(drawing)


def test_a_photo_alone_has_no_biomass_and_still_shows_its_crowns(project, tmp_path):
    photo = str(write_raster(tmp_path / "photo.tif", forest_photo()[:3]))
    layers = run_and_load(project, "forestinventory", ["OUTPUT", "SUMMARY"], INPUT=photo)
    assert "crown_d_m" in layers["Crowns with biomass"].renderer().classAttribute()
    stands = layers["Stands"].renderer()
    assert "trees_ha" in stands.classAttribute()
    assert all(symbol.color().alphaF() < 0.2 for symbol in stands.symbols(QgsRenderContext()))


def test_a_style_that_fails_leaves_a_clear_layer_and_no_error(project, chm, monkeypatch):
    monkeypatch.setitem(STYLES, "stands", lambda layer: 1 / 0)
    layers = run_and_load(project, "forestinventory", ["OUTPUT", "SUMMARY"], INPUT=chm)
    assert layers["Stands"].renderer().symbol().color().alphaF() < 0.2


def test_a_height_model_loads_in_the_canopy_ramp(project, chm):
    (layer,) = run_and_load(project, "fillpits", ["OUTPUT"], INPUT=chm).values()
    assert layer.renderer().type() == "singlebandpseudocolor"
    assert layer.renderer().classificationMin() == 0
    assert 20 < layer.renderer().classificationMax() <= 30


def test_selections_filters_edits_and_memory_layers_are_honoured(project, run, chm, tmp_path):
    crowns = run("detecttrees", INPUT=chm, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]
    halves = [box(WEST + x, NORTH - 80, WEST + x + 40, NORTH) for x in (0, 40)]
    stands = QgsVectorLayer(str(write_layer(tmp_path / "stands.gpkg", halves, name=["west", "east"])))
    project.addMapLayers([crowns, stands])

    def summary(given):
        return read_layer(
            run("summarizestands", INPUT=crowns, STANDS=given, OUTPUT=tmp_path / "sums.gpkg")["OUTPUT"]
        )

    both = summary(stands)
    assert both["detected"].sum() == crowns.featureCount()
    stands.selectByIds([2])
    selected = summary(QgsProcessingFeatureSourceDefinition(stands.id(), selectedFeaturesOnly=True))
    assert (selected["name"].tolist(), selected["detected"][0]) == (["east"], both["detected"][1])
    stands.setSubsetString("name = 'west'")
    assert summary(stands)["name"].tolist() == ["west"]
    stands.setSubsetString("")
    stands.startEditing()
    stands.changeAttributeValue(1, stands.fields().lookupField("name"), "renamed")
    assert summary(stands)["name"].tolist() == ["renamed", "east"]
    stands.rollBack()


def test_a_crs_assigned_in_the_project_counts(project, run, tmp_path):
    layer = QgsRasterLayer(str(write_raster(tmp_path / "bare.tif", cone_forest(), crs=None)))
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:25832"))
    assert run("detecttrees", INPUT=layer, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"].crs().authid() == "EPSG:25832"


def test_every_algorithm_has_an_icon_help_and_tags(provider):
    for algorithm in provider.algorithms():
        assert algorithm.shortHelpString()
        if isinstance(algorithm, Algorithm):
            assert algorithm.svgIconPath().endswith(f"{algorithm.name()}.svg")
            assert not QImage(algorithm.svgIconPath()).isNull()
            assert len(algorithm.tags()) > 3


def test_dialogs_ask_for_translations(provider):
    texts = runpy.run_path(str(CHECKOUT / "scripts/docs/translation.py"))["dialog_texts"]()
    assert {"Detect trees", "Lowest tree (m)", "Window diameter", "2 Prepare"} <= texts
