"""Pairs detected trees with reference trees, one to one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.trees import Trees
from ..geometry.planar import paired_box_iou
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from .assignment import assign, touching_boxes
from .overlaps import common_areas
from .rules import REFERENCE_CROWN_RULES, Rule

# Indices into the found trees, and into the reference trees.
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


def match(found: Trees, reference: Trees, rule: Rule) -> Pairs:
    """The pairs under a settled rule: as many as possible, unless the rule takes them in its own order."""
    if rule.name == "top_inside":
        return _nearest_first(found, reference)
    if rule.name == "staged_overlap":
        return _in_stages(found, reference, rule)
    (i, j), cost = (
        _overlap_costs(found, reference, rule) if rule.needs_crowns else _gaps(found, reference, rule)
    )
    allowed = cost <= 1
    partner = assign(j[allowed], i[allowed], cost[allowed], len(reference), len(found))
    paired = np.flatnonzero(partner >= 0)
    return partner[paired], paired


def _tops(trees: Trees) -> np.ndarray:
    return np.array([trees.x, trees.y, trees.x, trees.y]).T.copy()


def _distances(found: Trees, reference: Trees, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return np.hypot(found.x[i] - reference.x[j], found.y[i] - reference.y[j])


def _gaps(found: Trees, reference: Trees, rule: Rule) -> tuple[Pairs, np.ndarray]:
    """Gaps as shares of their limits. An unknown height leaves the distance to decide."""
    i, j = touching_boxes(_tops(found), _tops(reference), rule.distance * 1.001)
    cost = _distances(found, reference, i, j) / rule.distance
    if rule.name == "distance_height":
        cost = np.fmax(cost, abs(found.height[i] - reference.height[j]) / rule.max_height_difference)
    return (i, j), cost


def _overlap_costs(found: Trees, reference: Trees, rule: Rule) -> tuple[Pairs, np.ndarray]:
    i, j = touching_boxes(found.boxes, reference.boxes)
    if rule.name == "box_iou":
        share = paired_box_iou(found.boxes[i], reference.boxes[j])
    else:
        common, found_area, true_area = common_areas(found.crowns, reference.crowns, i, j)
        share = ratio(common, true_area if rule.name == "coverage" else found_area + true_area - common, 0.0)
    return (i, j), np.where(share > 0, np.maximum(1 - share, 0) / max(1 - rule.overlap, 1e-9), np.inf)


def _nearest_first(found: Trees, reference: Trees) -> Pairs:
    i, j = touching_boxes(_tops(found), reference.boxes)
    crowns, inside = reference.crowns, np.zeros(len(i), bool)
    for crown, start, count in zip(*np.unique(j, return_index=True, return_counts=True)):
        tops = i[start : start + count]
        inside[start : start + count] = crowns.contains(crown, found.x[tops], found.y[tops])
    i, j = i[inside], j[inside]
    return _greedily(i, j, np.argsort(_distances(found, reference, i, j), kind="stable"))


def _in_stages(found: Trees, reference: Trees, rule: Rule) -> Pairs:
    """Pouliot's passes at widening distances, each taking pairs by falling overlap."""
    i, j = touching_boxes(_tops(found), _tops(reference), rule.distance * 1.001)
    common, found_area, true_area = common_areas(found.crowns, reference.crowns, i, j)
    with np.errstate(invalid="ignore", divide="ignore"):
        overlap = (common / found_area + common / true_area) / 2
    stage = np.maximum(np.ceil(_distances(found, reference, i, j) / rule.distance * _STAGES - 1e-6), 1)
    order = np.lexsort((-overlap, stage))
    return _greedily(i, j, order[((stage <= _STAGES) & (overlap >= rule.overlap))[order]])


def _greedily(i: np.ndarray, j: np.ndarray, order: np.ndarray) -> Pairs:
    partners: dict[int, int] = {}
    taken = set()
    for found, reference in zip(i[order].tolist(), j[order].tolist()):
        if found not in taken and reference not in partners:
            partners[reference] = found
            taken.add(found)
    return np.array(list(partners.values()), np.int64), np.array(list(partners), np.int64)
