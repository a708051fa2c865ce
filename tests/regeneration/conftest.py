from types import SimpleNamespace

import pytest

from crownwise.core.runtime.job import Job
from crownwise.core.simulation import files
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.stand import field_plots


@pytest.fixture(scope="session")
def cutover(tmp_path_factory):
    """A stand of seedlings, with the files of its photo, trees and plots."""
    folder, stand = tmp_path_factory.mktemp("cutover"), simulate_stand("seedlings", 20, seed=5)
    made = SimpleNamespace(
        stand=stand, photo=folder / "photo.tif", trees=folder / "t.gpkg", plots=folder / "p.gpkg"
    )
    plots = field_plots(stand, radius=4)
    files.write_photo(stand, made.photo, Job())
    files.write_stems(stand, plots, made.trees)
    files.write_plots(plots, made.plots)
    return made
