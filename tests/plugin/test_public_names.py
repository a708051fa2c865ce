"""What scripts and saved Processing models rely on. Names may be added to the list, but never removed."""

import inspect
import json
import runpy
from pathlib import Path

import pytest
from qgis.core import QgsProcessingParameterDefinition
from support import CHECKOUT, read_layer

from crownwise import api

PINNED = json.loads(Path(__file__).with_name("public_names.json").read_text())


def is_needed(definition):
    optional = definition.flags() & QgsProcessingParameterDefinition.Flag.FlagOptional
    return not optional and definition.defaultValue() is None


def test_every_algorithm_is_pinned(provider):
    assert {algorithm.name() for algorithm in provider.algorithms()} == PINNED["algorithms"].keys()


@pytest.mark.parametrize("name", PINNED["algorithms"])
def test_parameters_choices_and_outputs_remain(provider, name):
    algorithm, pinned = provider.algorithm(name), PINNED["algorithms"][name]
    definitions = {definition.name(): definition for definition in algorithm.parameterDefinitions()}
    for kind, names in pinned["parameters"].items():
        assert {key: definitions[key].type() for key in names.split()} == dict.fromkeys(names.split(), kind)
    for key, choices in pinned["choices"].items():
        assert set(choices.split()) <= set(definitions[key].options())
        assert definitions[key].usesStaticStrings()
    assert {key for key, definition in definitions.items() if is_needed(definition)} <= set(
        pinned["needed"].split()
    )
    assert set(pinned["outputs"].split()) <= {output.name() for output in algorithm.outputDefinitions()}


@pytest.mark.parametrize("name", PINNED["algorithms"])
def test_a_new_parameter_is_optional_since_saved_models_lack_it(provider, name):
    definitions, flag = provider.algorithm(name).parameterDefinitions(), QgsProcessingParameterDefinition.Flag
    required = {each.name() for each in definitions if not each.flags() & flag.FlagOptional}
    assert required <= set(PINNED["algorithms"][name]["not optional"].split())


def layers_of_every_kind(run, folder):
    """The path of one output for each name in the list of fields."""
    chm, cloud, trees, plots = (
        folder / name for name in ("chm.tif", "cloud.laz", "trees.gpkg", "plots.gpkg")
    )
    layers = {
        name: folder / f"{name}.gpkg"
        for name in ("crowns", "tops", "biomass", "stands", "metrics", "assessment")
    }
    photo = folder / "photo.tif"
    run("simulatestand", SIZE=60, OUTPUT=cloud, CHM=chm, PHOTO=photo, TREES=trees, PLOTS=plots)
    run("detecttrees", INPUT=chm, OUTPUT=layers["crowns"], TOPS=layers["tops"])
    run("estimatebiomass", INPUT=layers["crowns"], OUTPUT=layers["biomass"])
    run("summarizestands", INPUT=layers["biomass"], GRID_SIZE=30, OUTPUT=layers["stands"])
    run("treemetrics", INPUT=layers["crowns"], POINTS=cloud, PHOTO=photo, OUTPUT=layers["metrics"])
    run("assessaccuracy", INPUT=layers["crowns"], REFERENCE=trees, OUTPUT=layers["assessment"])
    return {**layers, "simulated trees": trees, "simulated plots": plots}


def test_output_fields_remain_and_fit_a_shapefile(run, tmp_path):
    for name, path in layers_of_every_kind(run, tmp_path).items():
        fields = read_layer(path).keys() - {"geometry"}
        assert set(PINNED["fields"][name].split()) <= fields
        assert max(map(len, fields)) <= 10


@pytest.mark.parametrize("name", PINNED["api"])
def test_the_python_api_remains(name):
    pinned = PINNED["api"][name].split()
    assert list(inspect.signature(getattr(api, name)).parameters)[: len(pinned)] == pinned


def test_the_reference_is_current(provider):
    generator = runpy.run_path(str(CHECKOUT / "scripts/docs/reference.py"))
    assert generator["reference"](provider) == generator["PAGE"].read_text(), "run scripts/docs/reference.py"
