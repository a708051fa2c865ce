"""The declaration of layer stacking."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import LayerStacking

# The settings that only the summits have a use for. All but the shared ones belong to the overlap map.
SUMMIT_SETTINGS = ("min_probability", "min_low_probability")
_SHARED_SETTINGS = ("min_height", "merge_distance", "centres", "working_cell")


# fmt: off
@dataclass(frozen=True)
class LayerStackingSettings(DetectorSettings):
    min_height: float = min_height_setting("Nothing lower is a tree.")
    centres: str = setting(
        "Find the trees by", "auto",
        "summits weighs the canopy's tops and the summits beneath them by the layers around each. overlap takes "
        "the peaks of the overlap map, as published. auto is summits, unless a setting of the overlap map is changed.",
        choices=("auto", "summits", "overlap"),
    )
    min_probability: float = setting(
        "Least probability of a tree in the canopy", 0.5, "For summits. Raise it for fewer false trees.",
        limits=(0.0, 1.0), search=(0.2, 0.6),
    )
    min_low_probability: float = setting(
        "Least probability of a tree below the canopy", 0.3,
        "For summits under two thirds of the tallest tree within 10 m. Lower it to find more of the understorey, "
        "and more false trees.",
        limits=(0.0, 1.0), search=(0.15, 0.6),
    )
    merge_distance: float = setting(
        "Minimum distance between trees", 1.5,
        "Closer peaks or summits are one tree. About the mean crown radius; lower it for small, dense trees.",
        unit="m", limits=(0.0, 3.0), search=(1.0, 2.5),
    )
    min_overlap: float = setting(
        "Minimum overlap", 3.0,
        "How many layers must cover a tree's centre, those in the canopy's top third counting twice. "
        "Raise it for fewer false trees, or lower it for short ones.",
        limits=(0.1, 200.0), search=(2.0, 30.0), advanced=True,
    )
    reference_height: float | None = setting(
        "Height of the stand", None,
        "Layers above two thirds of it count twice. Left empty, it is the greatest height within 2 m, "
        "which suits uneven stands.",
        unit="m", limits=(1.0, 130.0), advanced=True,
    )
    apex_weight: float = setting(
        "Further weight of the highest layers", 12.0,
        "Makes treetops stand out in the overlap map. The published method has 0.",
        limits=(0.0, 100.0), search=(0.0, 25.0), advanced=True,
    )
    holes: str = setting(
        "Holes to fill", "broken",
        "Conifers give hollow rings of points. The published method fills only the enclosed holes; "
        "at usual densities most rings are broken.",
        choices=("broken", "enclosed", "none"), advanced=True,
    )
    keep_summits: bool = setting(
        "Protect the summits of broad crowns", True,
        "Joins the centres under one summit, and spares it the filter on size. The published method does neither.",
        advanced=True,
    )
    widen: bool = setting(
        "Widen the crowns", True,
        "The filters narrow the crowns. This gives each the unclaimed canopy that falls away from its top.",
        advanced=True,
    )
    clustering: str = setting(
        "Clusters of a layer", "peaks",
        "peaks grows them around the peaks of the canopy. linkage is the published, slower way: it joins the "
        "nearest clusters for as long as they stay narrow enough.",
        choices=("peaks", "linkage"), advanced=True,
    )
    cluster_width: float = setting(
        "Widest cluster", 6.0, "For linkage: about the largest crown's diameter.",
        unit="m", limits=(1.0, 25.0), advanced=True,
    )
    cluster_window: float = setting(
        "Window of the clusters' seeds", 2.0,
        "Each layer is clustered around the canopy peaks that are highest in a circle this wide.",
        unit="m", limits=(0.5, 20.0), advanced=True,
    )
    refinements: int = setting(
        "Rounds of k-means", 2, "How often each layer's clusters move to their points' middle.",
        limits=(0, 5), advanced=True,
    )
    max_radius: float = setting(
        "Largest crown radius", 8.0, "Points further from any canopy peak are left out.",
        unit="m", limits=(1.0, 25.0), advanced=True,
    )
    buffer: float = setting(
        "Buffer around the points", 0.4, "Raise it for a sparse cloud. The published method has 0.5.",
        unit="m", limits=(0.36, 2.0), advanced=True,
    )
    peak_radius: float = setting(
        "Radius of a peak", 1.0, "A centre has the greatest overlap within this distance.",
        unit="m", limits=(0.5, 10.0), search=(0.75, 2.0), advanced=True,
    )
    core_radius: float = setting(
        "Radius of a tree's core", 0.6, "A tree takes the footprints that touch its core.",
        unit="m", limits=(0.25, 2.0), advanced=True,
    )
    undergrowth_layers: int = setting(
        "Layers of undergrowth", 3,
        "Dense patches are removed from this many of the lowest 1 m layers. Set 0 for young stands.",
        limits=(0, 10), advanced=True,
    )
    working_cell: float | None = cell_setting(None)
# fmt: on

    @property
    def uses_overlap(self) -> bool:
        if self.centres != "auto":
            return self.centres == "overlap"
        own = (each for each in self.parameters() if each.name in OVERLAP_SETTINGS)
        return any(getattr(self, each.name) != each.default for each in own)


OVERLAP_SETTINGS = tuple(
    each.name for each in LayerStackingSettings.parameters() if each.name not in SUMMIT_SETTINGS + _SHARED_SETTINGS
)


def _load_method() -> type[LayerStacking]:
    from .method import LayerStacking

    return LayerStacking


LAYER_STACKING = Detector(
    name="layer_stacking",
    title="Layer stacking",
    help=(
        "Finds trees in the LiDAR points themselves, by slicing the cloud into layers. It checks each top of the "
        "canopy against the layers under it, and adds the trees beneath and between those tops. Use it on clouds "
        "of 5 or more pulses per m², for the understorey or to give each point its tree.\n\n"
        "It needs returns from inside the canopy. For sparse or photogrammetric clouds, make a canopy "
        "height model and use Detect trees."
    ),
    citation="Ayrey (2015), MSc thesis, University of Maine.",
    kinds=("points",),
    settings_class=LayerStackingSettings,
    load_method=_load_method,
    algorithm="layerstacking",
)
