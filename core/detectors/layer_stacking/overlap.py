"""Trees at the peaks of the overlap map, as published."""

from __future__ import annotations

import numpy as np

from ...crowns.watershed import grow_crowns
from ...filters.grouped import GroupedArray, counting_sort
from .assignment import assign_footprints, core_contacts, core_shares, distinct_centres, extrude
from .declaration import LayerStackingSettings
from .footprints import LOCAL_RADIUS_M, draw_footprints, find_centres, local_heights, overlap_map
from .linkage import link_layers
from .slices import CELL_M, Slices, canopy_surface, cluster_layers, without_undergrowth
from .stacked import CROWN_BASE, StackedTrees, label_upper_points, outline_hidden_trees

# A top this far under the canopy is overtopped.
_OVERTOPPED_M = 2.0


def margin(settings: LayerStackingSettings) -> float:
    """The metres around a tile that decide its trees: a crown, its neighbours', and the peaks beyond."""
    peaks = max(settings.cluster_window / 2, settings.peak_radius, LOCAL_RADIUS_M)
    radius = max(settings.max_radius, settings.cluster_width if settings.clustering == "linkage" else 0)
    return 3 * radius + peaks + settings.merge_distance + settings.buffer


def stack_layers(all_slices: Slices, settings: LayerStackingSettings) -> StackedTrees:
    """Clusters each layer, stacks the footprints, and builds a tree at each peak of their overlap."""
    s = settings
    slices = without_undergrowth(all_slices, s.undergrowth_layers)
    highest = slices.highest()
    surface = canopy_surface(highest)
    if s.clustering == "linkage":
        clusters = link_layers(slices, s.cluster_width)
    else:
        clusters = cluster_layers(slices, surface, s.cluster_window, s.max_radius, s.refinements)
    footprints = draw_footprints(slices, clusters, s.buffer, s.holes)

    stand = s.reference_height
    reference = local_heights(highest) if stand is None else np.full(slices.shape, stand, np.float32)
    overlap = overlap_map(footprints, reference, s.apex_weight)
    centres = find_centres(overlap, s.peak_radius, s.min_overlap, s.merge_distance)
    contacts = core_contacts(footprints, core_shares(centres, s.core_radius, slices.shape))
    if s.keep_summits:
        distinct = distinct_centres(contacts, centres.overlap)
        centres, contacts = centres.take(distinct), contacts[:, distinct]
    trees = assign_footprints(footprints, contacts, s.keep_summits)
    labels, crown_labels, levels = extrude(slices, footprints, trees, centres, s.core_radius)

    kept, tops = _treetops(slices, labels, len(centres.east), s.min_height)
    # The spare last entry takes the label -1 to 0.
    numbers = np.zeros(len(centres.east) + 1, np.int32)
    numbers[kept] = np.arange(len(kept)) + 1
    labels, crown_labels = numbers[labels], numbers[crown_labels]
    if s.widen:
        _widen(crown_labels, levels, slices.take(tops), surface, s.max_radius)
        label_upper_points(labels, crown_labels, slices, slices.z[tops])
    outline_hidden_trees(crown_labels, slices.cells[tops])
    by_source = np.zeros(all_slices.source.max(initial=-1) + 1, np.int32)
    by_source[slices.source] = labels
    top = slices.take(tops)
    return StackedTrees(
        top.east, top.south, top.z, centres.overlap[kept], crown_labels, by_source[all_slices.source]
    )


def _treetops(
    slices: Slices, labels: np.ndarray, count: int, min_height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The trees that are tall enough, with their highest points. Of two in one cell, the taller stays."""
    order, starts = counting_sort(labels + 1, count + 1)
    order = order[starts[1] :]
    places = GroupedArray(labels[order], count).argmax(slices.z[order])
    trees = np.flatnonzero(places >= 0)
    tops = order[places[trees]]
    descending = np.argsort(-slices.z[tops], kind="stable")
    descending = descending[slices.z[tops[descending]] >= min_height]
    kept = descending[np.unique(slices.cells[tops[descending]], return_index=True)[1]]
    return trees[kept], tops[kept]


def _widen(
    crown_labels: np.ndarray, levels: np.ndarray, tops: Slices, surface: np.ndarray, radius: float
) -> None:
    """Shares the canopy that no footprint reaches among the trees whose tops are in the open."""
    rows, cols = np.divmod(tops.cells, crown_labels.shape[1])
    in_open = surface[rows, cols] <= tops.z + _OVERTOPPED_M
    exposed = np.flatnonzero(in_open)
    base = CROWN_BASE * tops.z[exposed]
    grown = grow_crowns(surface, surface > 0, rows[exposed], cols[exposed], radius / CELL_M, base)
    grown, ceilings = np.append(0, exposed + 1).astype(np.int32)[grown], np.append(0, tops.z)
    buried = np.append(True, in_open)[crown_labels] & (surface > levels + _OVERTOPPED_M)
    free = ((crown_labels == 0) | buried) & (grown > 0) & (surface <= ceilings[grown] + _OVERTOPPED_M)
    crown_labels[free] = grown[free]
