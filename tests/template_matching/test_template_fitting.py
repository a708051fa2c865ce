"""What a fit to reference trees sees, keeps and shares with other folds."""

import numpy as np
import pytest
from templates_support import source_of

from crownwise.core.detectors.template_matching.declaration import TEMPLATE_MATCHING
from crownwise.core.detectors.training_plots import TrainingPlot, TrainingSet, read_training_plots
from crownwise.core.io.layers import open_layer
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.json_fields import to_json
from crownwise.core.simulation import files
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.scenarios import Sun
from crownwise.core.simulation.stand import field_plots

GIVEN = {"library_samples": 4, "renderer": "opaque", "sun_azimuth": 150}
SCALE = {"min_radius": 1.5, "max_radius": 3.0, "working_cell": 0.5}


@pytest.fixture(scope="module")
def plots(tmp_path_factory):
    folder, stand, job = tmp_path_factory.mktemp("plots"), simulate_stand("separate", 100, seed=1), Job()
    outlines = field_plots(stand)
    files.write_photo(stand, folder / "photo.tif", job, 0.5, Sun(150, 50))
    files.write_plots(outlines, folder / "plots.gpkg")
    files.write_stems(stand, outlines, folder / "trees.gpkg", True)
    source = source_of(folder / "photo.tif", job)
    trees = open_layer(folder / "trees.gpkg", job)
    plots = read_training_plots(source, open_layer(folder / "plots.gpkg", job), job, trees=trees)
    yield plots
    # They hold the photo open, and closing it after QGIS has shut GDAL down would crash.
    plots.clear()


def fitted(method, plots, job, fixed, purpose="validation"):
    return method.fit(TrainingSet(plots, 1, frozenset(fixed), purpose), job).method


def test_fixed_settings_are_kept_even_at_their_defaults(plots, job):
    defaults = {
        "min_radius": 1.0,
        "working_cell": 0.4,
        "neighbours": 10,
        "min_probability": 0.5,
        "screen_share": 0.5,
    }
    given = {**GIVEN, **defaults, "band": "green", "seed": 7}
    method = fitted(TEMPLATE_MATCHING.method("photo", given), plots[:3], job, given, "final")
    assert {name: method.settings.to_dict()[name] for name in given} == given
    assert method.learned.knn.neighbours == 10
    assert method.settings.max_radius != 6.5


def test_the_radii_come_from_the_given_plots_alone(plots, job):
    base = TEMPLATE_MATCHING.method("photo", GIVEN)
    for fold in (plots[:2], plots[2:4]):
        radii = np.concatenate([plot.trees.crown_diameter for plot in fold]) / 2
        expected = 1.25 * np.percentile(radii, 99)
        assert fitted(base, fold, job, GIVEN).settings.max_radius == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("scale", [SCALE, {}], ids=["same radii", "own radii"])
def test_a_fold_is_fitted_alike_whatever_was_fitted_before(scale, plots, job, monkeypatch):
    given, read, scene = {**GIVEN, **scale}, [], TrainingPlot.scene
    alone = fitted(TEMPLATE_MATCHING.method("photo", given), plots[1:4], job, given)
    base = TEMPLATE_MATCHING.method("photo", given)
    fitted(base, plots[:3], job, given)
    monkeypatch.setattr(TrainingPlot, "scene", lambda plot, *rest: read.append(plot) or scene(plot, *rest))
    after = fitted(base, plots[1:4], job, given)
    assert after.settings == alone.settings
    assert to_json(after.to_dict()) == to_json(alone.to_dict())
    assert set(read) == set(plots[3:4] if scale else plots[1:4])
