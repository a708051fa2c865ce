from __future__ import annotations

from ...core.io.bands import COLOURS
from ...core.metrics.trees.fields import ALL_FIELDS
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class TreeMetrics(Algorithm):
    id_ = "treemetrics"
    title = "Tree metrics from points or a photo"
    help_ = (
        "Measures each crown's colours, indices and texture in a photo, and the shape, intensity and returns "
        "of its LiDAR points. Give either or both. Use it on crowns from any detector, before training or "
        "predicting species, health and diameter.\n\n"
        "Metrics that the data cannot give, for lack of a band, of intensity or of return numbers, are NULL."
    )
    citation = "Ayrey (2015), MSc thesis, University of Maine."
    keywords = ("lidar", "las", "laz", "intensity", "species", "health", "colour", "texture", "ndvi")

    def parameters(self) -> list[p.Definition]:
        leaf_off_help = "A second flight without leaves. Its intensity tells conifers from broadleaves well."
        photo_help = "RGB, four-band, colour-infrared or grey. Give this, a point cloud, or both."
        bands = [p.band(colour) for colour in COLOURS]
        for band in bands:
            band.setParentLayerParameterName("PHOTO")
        return [
            p.layer("INPUT", "Crowns", "polygon"),
            *p.survey(optional=True),
            p.raster("PHOTO", "Aerial photo", photo_help, optional=True),
            p.advanced(p.point_file("LEAF_OFF", "Leaf-off point cloud", leaf_off_help, optional=True)),
            *bands,
            p.pixel_size(),
            *p.extent_and_crs("Only the crowns whose tops lie within it are measured and written."),
            *p.tiling(),
            p.layer_output("OUTPUT", "Crowns with metrics", "polygon"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.io.layer_parts import layer_within
        from ...core.metrics.trees.measuring import write_metrics

        of_photo = ("CELL_SIZE", *(f"{colour.upper()}_BAND" for colour in COLOURS))
        if not call.given("PHOTO") and (unused := [name for name in of_photo if call.value(name)]):
            call.job.warn(f"Without PHOTO, there is no use for {', '.join(unused)}.")
        crowns = call.layer("INPUT")
        write_metrics(
            layer_within(crowns, call.extent(), crowns, call.job),
            call.output("OUTPUT", "crowns", ALL_FIELDS),
            call.job,
            survey=call.optional_survey(),
            leaf_off=call.optional_survey("LEAF_OFF"),
            photo=call.optional_raster("PHOTO", "photo"),
        )
