from __future__ import annotations

from ...core.runtime.errors import CrownwiseError
from ...core.simulation.scenarios import DEFAULT_SUN, MIN_SIZE, MIN_SUN_ELEVATION, SCENARIOS, Sun
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call

_BY_SCENARIO = "Left empty, it suits the scenario."
_POINT_FILES = "LAZ files (*.laz);;LAS files (*.las)"


class SimulateStand(Algorithm):
    id_ = "simulatestand"
    title = "Simulate a stand"
    help_ = (
        "Makes up a forest whose every tree is known, with its point cloud, canopy height model, photo and "
        "field plots. Use it to try the tools without data of your own. Real forests are harder, so do not "
        "take accuracy here as a promise.\n\n"
        + "\n\n".join(f"{name}: {scenario.description}." for name, scenario in SCENARIOS.items())
    )
    citation = (
        "Zhang (2015), Single Tree Detection from Airborne Laser Scanning Data: A Stochastic Approach, "
        "PhD dissertation, York University."
    )
    keywords = ("synthetic", "sample data", "demo", "test", "lidar", "photo")

    def parameters(self) -> list[p.Definition]:
        surface_help = "Imitates a drone's image matching: one smoothed surface, with no ground class."
        outlines_help = "Writes the true trees as circles of their crown diameter, not as points."
        azimuth, elevation = DEFAULT_SUN
        elevation_help = "Above the horizon."
        survey = [
            p.number("PULSES", "Pulses per m²", None, _BY_SCENARIO, low=0.1, high=500),
            p.switch("SURFACE_ONLY", "Photogrammetric cloud", False, surface_help),
            p.number("CHM_CELL", "Cell size of the heights (m)", None, _BY_SCENARIO, low=0.05, high=5),
            p.number("PHOTO_CELL", "Cell size of the photo (m)", None, _BY_SCENARIO, low=0.02, high=5),
            p.number("SUN_AZIMUTH", "Sun azimuth (°)", azimuth, "Clockwise from north.", high=360),
            p.number(
                "SUN_ELEVATION",
                "Sun elevation (°)",
                elevation,
                elevation_help,
                low=MIN_SUN_ELEVATION,
                high=90,
            ),
            p.number("PLOT_RADIUS", "Plot radius (m)", None, _BY_SCENARIO, low=1, high=100),
            p.switch("TREE_OUTLINES", "True trees as outlines", False, outlines_help),
        ]
        return [
            p.choice("SCENARIO", "Scenario", SCENARIOS, "mixed", "The kind of forest."),
            p.number("SIZE", "Side of the square (m)", None, _BY_SCENARIO, low=MIN_SIZE, high=2000),
            *map(p.advanced, survey),
            p.seed(),
            p.of_points(p.file_output("OUTPUT", "Point cloud", _POINT_FILES, optional=True, by_default=True)),
            p.raster_output("CHM", "Canopy height model", optional=True, by_default=True),
            p.raster_output("PHOTO", "Photo", optional=True, by_default=True),
            p.layer_output("TREES", "True trees", "any", optional=True, by_default=True),
            p.layer_output("PLOTS", "Field plots", "polygon", optional=True, by_default=True),
        ]

    def execute(self, call: Call) -> None:
        from ...core.simulation import files
        from ...core.simulation.growing import simulate_stand
        from ...core.simulation.stand import field_plots

        cloud, chm, photo, trees, plot_layer = outputs = (
            call.optional_output("OUTPUT"),
            call.optional_output("CHM", "chm"),
            call.optional_output("PHOTO"),
            call.optional_output("TREES", fields=files.STEM_FIELDS),
            call.optional_output("PLOTS", "plots", files.PLOT_FIELDS),
        )
        if not any(outputs):
            raise CrownwiseError("Nothing is to be written. Give OUTPUT, CHM, PHOTO, TREES or PLOTS.")
        job, value = call.job, call.value
        stand = simulate_stand(value("SCENARIO"), value("SIZE"), value("SEED"))
        plots = field_plots(stand, value("PLOT_RADIUS"))
        job.info(f"Simulated {len(stand):,} trees on {stand.size**2 / 1e4:g} ha, with {len(plots.x)} plots.")
        if photo:
            sun = Sun(value("SUN_AZIMUTH"), value("SUN_ELEVATION"))
            files.write_photo(stand, photo, job.part(0, 0.35), value("PHOTO_CELL"), sun)
        if cloud:
            files.write_cloud(stand, cloud, job.part(0.35, 0.75), value("PULSES"), value("SURFACE_ONLY"))
        if chm:
            files.write_chm(stand, chm, job.part(0.75, 0.95), value("CHM_CELL"))
        if trees:
            files.write_stems(stand, plots, trees, value("TREE_OUTLINES"))
        if plot_layer:
            files.write_plots(plots, plot_layer)
