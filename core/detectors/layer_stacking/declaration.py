"""The settings of layer stacking."""

from __future__ import annotations

from dataclasses import dataclass

from ...runtime.parameters import Settings, setting
from ..declaration import min_height_setting


# fmt: off
@dataclass(frozen=True)
class LayerStackingSettings(Settings):
    min_height: float = min_height_setting("Nothing lower is a tree.")
    merge_distance: float = setting(
        "Minimum distance between trees", 1.5,
        "Closer peaks of the overlap map are one tree. About the mean crown radius; lower it for small, dense trees.",
        unit="m", limits=(0.0, 3.0),
    )
    min_overlap: float = setting(
        "Minimum overlap", 3.0,
        "How many layers must cover a tree's centre, those in the canopy's top third counting twice. "
        "Raise it for fewer false trees, or lower it for short ones.",
        limits=(0.1, 200.0),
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
        limits=(0.0, 100.0), advanced=True,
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
        unit="m", limits=(0.5, 10.0), advanced=True,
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
# fmt: on
