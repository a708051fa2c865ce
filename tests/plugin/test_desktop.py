"""What the desktop adds: loading with a style, and translation."""

import runpy

import pytest
from desktop_support import run_and_load
from photos_support import forest_photo
from qgis.core import (
    QgsRasterLayer,
    QgsRenderContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QImage
from support import CHECKOUT, cone_forest, write_raster

from crownwise.algorithms.framework.algorithm import Algorithm
from crownwise.algorithms.framework.styles import STYLES, apply_style
from crownwise.core.data.fields import TREE_FIELDS


@pytest.fixture
def chm(tmp_path):
    return str(write_raster(tmp_path / "chm.tif", cone_forest()))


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


def test_styling_never_raises_whatever_the_layer(provider):
    for layer in (QgsVectorLayer("absent.gpkg"), QgsRasterLayer("absent.tif"), None):
        for style in STYLES:
            assert isinstance(apply_style(layer, style, TREE_FIELDS), str)


def test_a_height_model_loads_in_the_canopy_ramp(project, chm):
    (layer,) = run_and_load(project, "fillpits", ["OUTPUT"], INPUT=chm).values()
    assert layer.renderer().type() == "singlebandpseudocolor"
    assert layer.renderer().classificationMin() == 0
    assert 20 < layer.renderer().classificationMax() <= 30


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
