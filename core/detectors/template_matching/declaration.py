"""The declaration of template matching."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...imagery.index_names import INDICES
from ...runtime.job import DEFAULT_SEED
from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import TemplateMatching


# fmt: off
@dataclass(frozen=True)
class TemplateMatchingSettings(DetectorSettings):
    min_radius: float = setting(
        "Smallest crown radius", 1.0,
        "Raise it if fragments of large crowns are taken for trees.",
        unit="m", limits=(0.02, 30.0),
    )
    max_radius: float = setting(
        "Largest crown radius", 6.5, "No template is larger.", unit="m", limits=(0.05, 50.0),
    )
    crown_shapes: str = setting(
        "Crown shapes", "mixed", "Conifers are spires and cones; broadleaves are domes.",
        choices=("mixed", "conifer", "broadleaf"),
    )
    min_probability: float = setting(
        "Lowest score of a tree", 0.5,
        "Lower finds more trees, and more false ones. The score is a correlation or, once trained, a probability.",
        limits=(0.0, 1.0), search=(0.3, 0.8),
    )
    min_height: float = min_height_setting("Applies where a canopy height model is given.", advanced=True)
    photo_time: str = setting(
        "Date and time of the photo", "",
        "With its zone, such as 2024-07-15 10:30+02:00. With neither this nor the sun's azimuth, "
        "the sun is found from the photo.",
    )
    sun_azimuth: float | None = setting(
        "Sun azimuth", None, "Clockwise from true north, and opposite to where shadows point.",
        unit="°", limits=(0.0, 360.0),
    )
    sun_elevation: float | None = setting(
        "Sun elevation", None, "Above the horizon. Left empty, 45° is assumed.",
        unit="°", limits=(-90.0, 90.0),
    )
    view_zenith: float = setting(
        "View angle from the vertical", 0.0,
        "For a photo in which all trees lean alike. Leave it at 0 for an orthophoto.",
        unit="°", limits=(0.0, 45.0), advanced=True,
    )
    view_azimuth: float = setting(
        "View azimuth", 0.0, "The direction to the sensor. Trees lean the other way.",
        unit="°", limits=(0.0, 360.0), advanced=True,
    )
    camera_x: float | None = setting(
        "Camera x", None, "For a single frame or strip: the point below the camera, in the photo's CRS.",
        limits=(-1e9, 1e9), advanced=True,
    )
    camera_y: float | None = setting(
        "Camera y", None, "Goes with the camera's x.", limits=(-1e9, 1e9), advanced=True,
    )
    flying_height: float | None = setting(
        "Flying height", None, "The camera's height above the crowns.",
        unit="m", limits=(5.0, 1e6), advanced=True,
    )
    heading: float | None = setting(
        "Heading of a line scanner", None,
        "Trees then lean only across the track. Leave it empty for a frame camera.",
        unit="°", limits=(0.0, 360.0), advanced=True,
    )
    zone_width: float = setting(
        "Zone width", 2.0, "With a camera, each zone of view angles this wide gets its own templates.",
        unit="°", limits=(0.5, 20.0), advanced=True,
    )
    renderer: str = setting(
        "Crown model", "permeable",
        "Light enters a permeable crown. Opaque crowns make fewer templates, so they are quicker and fit less well.",
        choices=("permeable", "opaque"), advanced=True,
    )
    diffuse_light: float = setting(
        "Share of skylight", 0.1, "The part of the light on level ground that is not the sun's.",
        limits=(0.0, 0.9), advanced=True,
    )
    radius_precision: float = setting(
        "Radius precision", 0.75, "The greatest step between radii, where the cells allow it.",
        unit="m", limits=(0.01, 10.0), advanced=True,
    )
    library_samples: int = setting(
        "Crowns drawn for each radius", 60, "The templates are chosen from these.",
        limits=(1, 200), advanced=True,
    )
    library_similarity: float = setting(
        "Correlation of like templates", 0.95,
        "One template stands for all that correlate with it this well. Higher keeps more.",
        limits=(0.0, 0.99), advanced=True,
    )
    band: str = setting(
        "Band or index to match", "auto", "Automatic is near-infrared if there is any, and otherwise green.",
        choices=("auto", *INDICES), search=("nir", "green", "nir_minus_red", "excess_green"), advanced=True,
    )
    min_correlation: float = setting(
        "Lowest correlation of a candidate", 0.0, "Weaker matches are not even scored.",
        limits=(0.0, 0.99), advanced=True,
    )
    min_contrast: float = setting(
        "Lowest contrast", 0.3,
        "Without training: the minimum difference between a crown's lit and shaded side, over its mean.",
        limits=(0.0, 1000.0), search=(0.1, 0.8), advanced=True,
    )
    min_greenness: float | None = setting(
        "Lowest vegetation index", None,
        "Without training: the minimum mean NDVI of a crown, or excess green in a colour photo. Left empty, it is "
        "found from the photo; -1 allows any colour.",
        advanced=True,
    )
    neighbours: int = setting(
        "Neighbours", 10, "In training: how many similar candidates vote on each candidate.",
        limits=(3, 100), advanced=True,
    )
    screen_share: float = setting(
        "Share of the logistic prefilter", 0.5,
        "In training: its part in the score beside the neighbours' vote. 0 leaves the published classifier alone.",
        limits=(0.0, 1.0), advanced=True,
    )
    objective: str = setting(
        "Choice among overlapping crowns", "additive",
        "Additive sums the scores over the covered ground. Published weighs overlap, mean score and cover.",
        choices=("additive", "published"), advanced=True,
    )
    overlap_penalty: float = setting(
        "Additive: cost of overlap", 0.5, "Per cell covered twice. Lower lets crowns interlock.",
        limits=(0.0, 100.0), search=(0.05, 1.0), advanced=True,
    )
    emphasis: float = setting(
        "Additive: power of the score", 3.0, "Higher favours sure crowns over large ones.",
        limits=(0.1, 20.0), search=(1.0, 8.0), advanced=True,
    )
    overlap_weight: float = setting(
        "Published: weight of little overlap", 10.0, "Lower it for leaning crowns.",
        limits=(0.0, 1000.0), advanced=True,
    )
    probability_weight: float = setting(
        "Published: weight of the mean score", 1.0,
        "The thesis has 5, which keeps little but the best crown of each region.",
        limits=(0.0, 1000.0), advanced=True,
    )
    cover_weight: float = setting(
        "Published: weight of cover", 5.0, "The thesis has 1.", limits=(0.0, 1000.0), advanced=True,
    )
    refine_diameter: bool = setting(
        "Refine diameters", False,
        "Interpolates between the templates' radii, so that diameters do not fall into a few classes.",
        advanced=True,
    )
    working_cell: float = cell_setting(0.4)
    seed: int = setting(
        "Random seed", DEFAULT_SEED, "The same seed gives the same result.",
        limits=(0, 2**31 - 1), advanced=True,
    )
# fmt: on


def _load_method() -> type[TemplateMatching]:
    from .method import TemplateMatching

    return TemplateMatching


TEMPLATE_MATCHING = Detector(
    name="template_matching",
    algorithm="templatematching",
    title="Template matching",
    help=(
        "Draws synthetic crowns under the photo's own sun and view, and finds where they fit. Use it on sunlit, "
        "leaf-on photos with pixels of up to 1 m, above all where crowns have a clear lit and shaded side.\n\n"
        "It is more accurate once trained. Either use Train a detector with reference trees, or write the "
        "candidates layer, type right or wrong in its label field for some hundreds of each, and run again with "
        "that layer as the marked candidates."
    ),
    citation=(
        "Pollock (1996), The Automatic Recognition of Individual Trees in Aerial Images of Forests Based on a "
        "Synthetic Tree Crown Image Model, PhD thesis, University of British Columbia."
    ),
    kinds=("photo",),
    settings_class=TemplateMatchingSettings,
    load_method=_load_method,
    tags=("template", "correlation", "sun", "orthophoto"),
)
