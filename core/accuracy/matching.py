"""Pairs detected trees with reference trees, one to one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from osgeo import ogr

from ..data.trees import Trees
from ..geometry.planar import paired_box_iou
from ..geometry.shapes import Shapes
from ..geometry.wkb import to_wkb
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .assignment import assign, touching_boxes
from .rules import REFERENCE_CROWN_RULES, Rule

# Indices into the detected trees, and into the reference trees.
Pairs = tuple[np.ndarray, np.ndarray]

_STAGES = 3


def resolve_rule(rule: Rule, reference: Trees) -> Rule:
    """The rule with `auto` replaced by the one that suits the reference, and checked against it."""
    if rule.name == "auto":
        for_points = "distance_height" if reference.knows("height_m") else "distance"
        return replace(rule, name="box_iou" if reference.has_crowns else for_points)
    if len(reference) and rule.name in REFERENCE_CROWN_RULES and not reference.has_crowns:
        raise CrownwiseError(
            f"The rule {rule.name} needs reference crowns, and the reference trees are points. "
            "Give polygons or a field of crown widths, or choose the rule distance."
        )
    if len(reference) and rule.name == "distance_height" and not reference.knows("height_m"):
        raise CrownwiseError(
            "The rule distance_height needs the heights of the reference trees. "
            "Name their field as HEIGHT_FIELD, or choose the rule distance."
        )
    return rule


def warn_of_unused_limits(rule: Rule, reference: Trees, job: Job) -> None:
    for name in rule.unused_limits(reference.knows("height_m")):
        job.warn(f"With these reference trees, the rule {rule.name} has no use for {name}.")


def match(detected: Trees, reference: Trees, rule: Rule) -> Pairs:
    """The pairs under a resolved rule: as many as possible, unless the rule takes them in its own order."""
    if rule.name == "top_inside":
        return _match_tops_inside(detected, reference)
    if rule.name == "staged_overlap":
        return _match_in_stages(detected, reference, rule)
    costs = _overlap_costs if rule.needs_crowns else _distance_costs
    (i, j), cost = costs(detected, reference, rule)
    allowed = cost <= 1
    partner = assign(j[allowed], i[allowed], cost[allowed], len(reference), len(detected))
    paired = np.flatnonzero(partner >= 0)
    return partner[paired], paired


def _top_boxes(trees: Trees) -> np.ndarray:
    return np.array([trees.x, trees.y, trees.x, trees.y]).T.copy()


def _distances(detected: Trees, reference: Trees, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return np.hypot(detected.x[i] - reference.x[j], detected.y[i] - reference.y[j])


def _distance_costs(detected: Trees, reference: Trees, rule: Rule) -> tuple[Pairs, np.ndarray]:
    """Distances and differences in height, as shares of their limits. An unknown height costs nothing."""
    i, j = touching_boxes(_top_boxes(detected), _top_boxes(reference), rule.distance * 1.001)
    cost = _distances(detected, reference, i, j) / rule.distance
    if rule.name == "distance_height":
        cost = np.fmax(cost, abs(detected.height[i] - reference.height[j]) / rule.max_height_difference)
    return (i, j), cost


def _overlap_costs(detected: Trees, reference: Trees, rule: Rule) -> tuple[Pairs, np.ndarray]:
    i, j = touching_boxes(detected.boxes, reference.boxes)
    if rule.name == "box_iou":
        share = paired_box_iou(detected.boxes[i], reference.boxes[j])
    else:
        common, detected_area, reference_area = common_areas(detected.crowns, reference.crowns, i, j)
        whole = reference_area if rule.name == "coverage" else detected_area + reference_area - common
        share = ratio(common, whole, 0.0)
    return (i, j), np.where(share > 0, np.maximum(1 - share, 0) / max(1 - rule.overlap, 1e-9), np.inf)


def _match_tops_inside(detected: Trees, reference: Trees) -> Pairs:
    i, j = touching_boxes(_top_boxes(detected), reference.boxes)
    crowns, inside = reference.crowns, np.zeros(len(i), bool)
    for crown, start, count in zip(*np.unique(j, return_index=True, return_counts=True)):
        tops = i[start : start + count]
        inside[start : start + count] = crowns.contains(crown, detected.x[tops], detected.y[tops])
    i, j = i[inside], j[inside]
    return _match_greedily(i, j, np.argsort(_distances(detected, reference, i, j), kind="stable"))


def _match_in_stages(detected: Trees, reference: Trees, rule: Rule) -> Pairs:
    """Pouliot's passes at widening distances, each taking pairs by falling overlap."""
    i, j = touching_boxes(_top_boxes(detected), _top_boxes(reference), rule.distance * 1.001)
    common, detected_area, reference_area = common_areas(detected.crowns, reference.crowns, i, j)
    with np.errstate(invalid="ignore", divide="ignore"):
        overlap = (common / detected_area + common / reference_area) / 2
    stage = np.maximum(np.ceil(_distances(detected, reference, i, j) / rule.distance * _STAGES - 1e-6), 1)
    order = np.lexsort((-overlap, stage))
    return _match_greedily(i, j, order[((stage <= _STAGES) & (overlap >= rule.overlap))[order]])


def _match_greedily(i: np.ndarray, j: np.ndarray, order: np.ndarray) -> Pairs:
    partners: dict[int, int] = {}
    taken = set()
    for detected, reference in zip(i[order].tolist(), j[order].tolist()):
        if detected not in taken and reference not in partners:
            partners[reference] = detected
            taken.add(detected)
    return np.array(list(partners.values()), np.int64), np.array(list(partners), np.int64)


def common_areas(
    first: Shapes, second: Shapes, i: np.ndarray, j: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair of shapes `first[i]` and `second[j]`: the area in both, in the first and in the second."""
    a, b = _polygons(first, i), _polygons(second, j)
    common = [_area(a[m].Intersection(b[n])) if m in a and n in b else 0.0 for m, n in zip(i, j)]
    return np.array(common, float), first.areas()[i], second.areas()[j]


def _polygons(shapes: Shapes, which: np.ndarray) -> dict[int, ogr.Geometry]:
    which = np.unique(which[shapes.areas()[which] > 0])
    # A zero buffer mends the self-crossings of drawn outlines, which would make the intersection fail.
    polygons = (ogr.CreateGeometryFromWkb(wkb).Buffer(0) for wkb in to_wkb(shapes.take(which)))
    return dict(zip(which.tolist(), polygons))


def _area(geometry: ogr.Geometry | None) -> float:
    return geometry.GetArea() if geometry is not None and geometry.GetDimension() == 2 else 0.0
