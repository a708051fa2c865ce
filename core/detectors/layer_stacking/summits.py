"""Trees at the tops of the canopy that the layers support, and at the summits beneath and between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...data.scene import Scene
from ..height_network.declaration import HEIGHT_NETWORK
from ..height_network.method import Candidates
from ..method import Method
from .declaration import LayerStackingSettings
from .slices import CELL_M, CELL_MM, Slices, nearest_peak
from .stacked import CROWN_BASE, StackedTrees, label_upper_points, outline_hidden_trees
from .support import STAND_REACH_M, Layers, Returns, support

# The metres around a tile whose points decide its trees: two crowns, and the stand around the further top.
POINTS_REACH_M = 34.0 + STAND_REACH_M

# The network's less likely tops are not even weighed.
_MIN_NETWORK_PROBABILITY = 0.2
# A summit this near one of the network's tops is that top. Trees that are closer would share cells.
_SAME_TOP_MM, _MIN_DISTANCE_M = 1500, 1.0
# A summit this far above the canopy stands on what was taken for a spike or a building.
_ABOVE_CANOPY_M = 1.0
_ADDED_RADIUS_M = 2.0
# A tree under this share of the stand's height is below the canopy.
_CANOPY_RANK = 2 / 3
# A tree in the canopy has the points down to this share of its height, where no other tree claims them.
_CANOPY_BASE = 0.3


class Tops(NamedTuple):
    """Possible treetops, as in `Slices`, each with a row of `features`. Low ones are below the canopy."""

    east: np.ndarray
    south: np.ndarray
    z: np.ndarray
    features: np.ndarray
    is_low: np.ndarray

    @classmethod
    def at(
        cls, layers: Layers, east: np.ndarray, south: np.ndarray, z: np.ndarray, *further: np.ndarray
    ) -> Tops:
        features = np.column_stack([layers.features(east, south, z), *further])
        return cls(east, south, z, features, layers.rank(east, south, z) < _CANOPY_RANK)

    @property
    def places(self) -> np.ndarray:
        return np.column_stack([self.east, self.south])

    def take(self, which: np.ndarray) -> Tops:
        return Tops(*(column[which] for column in self))


class Summits(NamedTuple):
    """The network's view of a tile, the tops of its `canopy`, and those that the layers may have `added`."""

    network: Candidates
    canopy: Tops
    added: Tops


def canopy_network(min_height: float = 0.0) -> Method:
    return HEIGHT_NETWORK.method(
        "chm", {"min_probability": _MIN_NETWORK_PROBABILITY, "min_height": min_height}
    )


def find_summits(scene: Scene, slices: Slices, returns: Returns) -> Summits:
    network = canopy_network()
    prepared = network.prepare(scene)
    found, heights = network.detect(prepared, crowns=False), prepared.scene.canopy
    layers = Layers(slices, returns, heights, scene.valid)

    down, across = (0, 0) if found.offsets is None else found.offsets
    east, south = (
        np.rint((axis + 0.5) * CELL_MM).astype(np.int64) for axis in (found.cols + across, found.rows + down)
    )
    z, probability = heights[found.rows, found.cols], np.asarray(found.score)
    canopy = Tops.at(layers, east, south, z, np.log(probability))

    points = slices.take(layers.summits())
    is_new = _far_from(np.column_stack([points.east, points.south]), canopy.places, _SAME_TOP_MM)
    points = points.take(is_new & (points.z <= heights.ravel()[points.cells] + _ABOVE_CANOPY_M))
    return Summits(prepared, canopy, Tops.at(layers, points.east, points.south, points.z))


def choose_summits(
    summits: Summits, slices: Slices, settings: LayerStackingSettings, crowns: bool, labelled: bool
) -> StackedTrees:
    """The likely tops of the canopy, and then each likely summit with no better tree close by."""
    canopy, canopy_score = _likely(summits.canopy, "canopy", settings)
    added, added_score = _likely(summits.added, "added", settings)
    distance = 1000 * max(settings.merge_distance, _MIN_DISTANCE_M)
    kept = _far_from(added.places, canopy.places, distance)
    a, b = cKDTree(added.places).query_pairs(distance, output_type="ndarray").T
    kept[np.where(added_score[a] < added_score[b], a, b)] = False
    added = added.take(kept)

    east, south, z = (np.append(*pair) for pair in zip(canopy[:3], added[:3]))
    trees = StackedTrees(east, south, z, np.append(canopy_score, added_score[kept]))
    if not crowns:
        return trees
    crown_labels = _canopy_crowns(summits.network, canopy, settings.min_height)
    nearest = nearest_peak(
        added.south // CELL_MM, added.east // CELL_MM, _ADDED_RADIUS_M / CELL_M, *slices.shape
    )
    beneath = np.where(nearest < 0, 0, nearest + len(canopy.z) + 1).astype(np.int32)
    point_labels = None
    if labelled:
        point_labels = np.zeros(len(slices), np.int32)
        label_upper_points(point_labels, beneath, slices, z)
        label_upper_points(point_labels, crown_labels, slices, z, _CANOPY_BASE)
    _show_added(crown_labels, beneath, trees, summits.network.scene.canopy)
    outline_hidden_trees(crown_labels, south // CELL_MM * slices.shape[1] + east // CELL_MM)
    return trees._replace(crown_labels=crown_labels, point_labels=point_labels)


def _likely(tops: Tops, kind: str, settings: LayerStackingSettings) -> tuple[Tops, np.ndarray]:
    probability = support(kind, tops.features)
    least = np.where(tops.is_low, settings.min_low_probability, settings.min_probability)
    kept = (probability >= least) & (tops.z >= settings.min_height)
    return tops.take(kept), probability[kept]


def _far_from(places: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    return np.isinf(cKDTree(others).query(places, distance_upper_bound=distance)[0])


def _canopy_crowns(network: Candidates, tops: Tops, min_height: float) -> np.ndarray:
    """The network's crowns, drawn as if it had found only these tops."""
    is_top = np.zeros(network.built.shape, bool)
    is_top[tops.south // CELL_MM, tops.east // CELL_MM] = True
    centres = network.centres.take(is_top[network.centres.rows, network.centres.cols])
    return np.asarray(canopy_network(min_height).detect(network._replace(centres=centres)).labels)


def _show_added(
    crown_labels: np.ndarray, beneath: np.ndarray, trees: StackedTrees, canopy: np.ndarray
) -> None:
    """Gives an added tree the cells around it in which it shows from above, unless their own tree is nearer."""
    rows, cols = np.nonzero(beneath)
    own, rival = beneath[rows, cols] - 1, crown_labels[rows, cols] - 1
    to_own, to_rival = (
        np.hypot(trees.east[tree] - (cols + 0.5) * CELL_MM, trees.south[tree] - (rows + 0.5) * CELL_MM)
        for tree in (own, rival)
    )
    height, top = canopy[rows, cols], trees.heights[own]
    shows = (height >= CROWN_BASE * top) & (height <= top) & ((rival < 0) | (to_own < to_rival))
    crown_labels[rows[shows], cols[shows]] = own[shows] + 1
