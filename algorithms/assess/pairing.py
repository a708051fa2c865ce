"""The parameters that say how detections pair with reference trees, in training and assessment alike."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.accuracy.rules import DEFAULT_HEIGHT_DIFFERENCE, RULES, Rule
from ..framework import parameters as p
from ..framework.call import Call

_RULE_HELP = (
    "auto takes box_iou for drawn crowns, distance_height for stems with heights, and otherwise distance. "
    "A looser rule flatters every detector, and rewards guessing."
)
_CANOPY_HELP = (
    "Where the reference has heights, lower trees are neither missed nor false. Top height is the mean of the "
    "100 tallest trees per hectare. Left empty, it is two thirds for the three rules that auto takes, and "
    "otherwise 0, which scores every tree."
)


def rule_parameters(reference: str, rules: Sequence[str] = RULES) -> list[p.Definition]:
    """RULE with its limits, and the height field of the layer named `reference`."""
    distance_help = "Left empty: 6 m for distance, 1.5 m for distance_height and 0.3 m for staged_overlap."
    overlap_help = (
        "Left empty: 0.4 for box_iou, 0.5 for outline_iou, 0.9 for coverage and 0.2 for staged_overlap."
    )
    height_help = "Left empty, it is the field height_m if there is one."
    limits = [
        p.field("HEIGHT_FIELD", "Reference height (m)", reference, height_help),
        p.number("MAX_DISTANCE", "Greatest distance (m)", None, distance_help, low=0.001, high=50),
        max_height_difference(low=0.001),
        p.number("MIN_OVERLAP", "Least overlap (0 to 1)", None, overlap_help, low=0.01, high=1),
        p.number("CANOPY_SHARE", "Lowest scored share of top height", None, _CANOPY_HELP, high=1),
    ]
    return [p.choice("RULE", "Pair trees by", rules, "auto", _RULE_HELP), *map(p.advanced, limits)]


def max_height_difference(low: float) -> p.Definition:
    label = "Greatest difference in height (m)"
    return p.number("MAX_HEIGHT_DIFFERENCE", label, DEFAULT_HEIGHT_DIFFERENCE, low=low, high=100)


def read_rule(call: Call) -> Rule:
    return Rule(
        call.value("RULE"),
        call.value("MAX_DISTANCE"),
        call.value("MAX_HEIGHT_DIFFERENCE"),
        call.value("MIN_OVERLAP"),
        call.value("CANOPY_SHARE"),
    )
