"""Layer stacking. It reads points instead of a raster, so it declares parameters but no `DETECTOR`."""

from ...runtime.parameters import Parameter

PARAMETERS = (
    Parameter(
        "min_height", "Lowest tree", 2.0, "Nothing lower is a tree.", unit="m", limits=(0.0, 100.0),
    ),
    Parameter(
        "merge_distance", "Least distance between trees", 1.5,
        "Closer peaks of the overlap map are one tree. About the mean crown radius; lower it for small, dense trees.",
        unit="m", limits=(0.0, 3.0),
    ),
    Parameter(
        "min_overlap", "Least overlap", 3.0,
        "How many layers must cover a tree's centre, those in the canopy's top third counting twice. "
        "Raise it for fewer false trees, or lower it for short ones.",
        limits=(0.1, 200.0),
    ),
    Parameter(
        "reference_height", "Height of the stand", None,
        "Layers above two thirds of it count twice. Left empty, it is the greatest height within 2 m, "
        "which suits uneven stands.",
        unit="m", limits=(1.0, 130.0), advanced=True,
    ),
    Parameter(
        "apex_weight", "Further weight of the highest layers", 12.0,
        "Makes treetops stand out in the overlap map. The published method has 0.",
        limits=(0.0, 100.0), advanced=True,
    ),
    Parameter(
        "holes", "Holes to fill", "broken",
        "Conifers give hollow rings of points. The published method fills only the enclosed holes; "
        "at usual densities most rings are broken.",
        choices=("broken", "enclosed", "none"), advanced=True,
    ),
    Parameter(
        "keep_summits", "Protect the summits of broad crowns", True,
        "Joins the centres under one summit, and spares it the filter on size. The published method does neither.",
        advanced=True,
    ),
    Parameter(
        "widen", "Widen the crowns", True,
        "The filters narrow the crowns. This gives each the unclaimed canopy that falls away from its top.",
        advanced=True,
    ),
    Parameter(
        "cluster_window", "Window of the clusters' seeds", 2.0,
        "Each layer is clustered around the canopy peaks that are highest in a circle this wide.",
        unit="m", limits=(0.5, 20.0), advanced=True,
    ),
    Parameter(
        "refinements", "Rounds of k-means", 2, "How often each layer's clusters move to their points' middle.",
        limits=(0, 5), advanced=True,
    ),
    Parameter(
        "max_radius", "Largest crown radius", 8.0, "Points further from any canopy peak are left out.",
        unit="m", limits=(1.0, 25.0), advanced=True,
    ),
    Parameter(
        "buffer", "Buffer around the points", 0.4, "Raise it for a sparse cloud. The published method has 0.5.",
        unit="m", limits=(0.36, 2.0), advanced=True,
    ),
    Parameter(
        "peak_radius", "Radius of a peak", 1.0, "A centre has the greatest overlap within this distance.",
        unit="m", limits=(0.5, 10.0), advanced=True,
    ),
    Parameter(
        "core_radius", "Radius of a tree's core", 0.6, "A tree takes the footprints that touch its core.",
        unit="m", limits=(0.25, 2.0), advanced=True,
    ),
    Parameter(
        "undergrowth_layers", "Layers of undergrowth", 3,
        "Dense patches are removed from this many of the lowest 1 m layers. Set 0 for young stands.",
        limits=(0, 10), advanced=True,
    ),
)  # fmt: skip
