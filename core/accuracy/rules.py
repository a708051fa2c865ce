"""When a detection counts as a reference tree. Light enough for dialogs to import."""

from __future__ import annotations

from dataclasses import dataclass

from ..runtime.errors import require_choice

RULES = (
    "auto",
    "distance",
    "distance_height",
    "box_iou",
    "top_inside",
    "outline_iou",
    "coverage",
    "staged_overlap",
)
# The rules under which the size of a detected crown matters, and those that need reference crowns.
CROWN_RULES = ("box_iou", "outline_iou", "coverage", "staged_overlap")
REFERENCE_CROWN_RULES = (*CROWN_RULES, "top_inside")

DEFAULT_STEM_DISTANCE, DEFAULT_HEIGHT_DIFFERENCE = 1.5, 3.0
_DISTANCES = {"distance": 6.0, "distance_height": DEFAULT_STEM_DISTANCE, "staged_overlap": 0.3}
_OVERLAPS = {"box_iou": 0.4, "outline_iou": 0.5, "coverage": 0.9, "staged_overlap": 0.2}
# The other rules are published protocols, which score every tree.
_CANOPY_SHARES = dict.fromkeys(("distance", "distance_height", "box_iou"), 2 / 3)


@dataclass(frozen=True)
class Rule:
    """One of `RULES` with its limits, in metres or as shares. A limit of None is the rule's default.

    Where the reference has heights, only trees of at least `canopy_share` of a plot's top height are scored.
    """

    name: str = "auto"
    max_distance: float | None = None
    max_height_difference: float = DEFAULT_HEIGHT_DIFFERENCE
    min_overlap: float | None = None
    canopy_share: float | None = None

    def __post_init__(self) -> None:
        require_choice("RULE", self.name, RULES)

    @property
    def distance(self) -> float:
        return self.max_distance or _DISTANCES[self.name]

    @property
    def overlap(self) -> float:
        return _OVERLAPS[self.name] if self.min_overlap is None else self.min_overlap

    @property
    def canopy(self) -> float:
        return _CANOPY_SHARES.get(self.name, 0.0) if self.canopy_share is None else self.canopy_share

    @property
    def needs_crowns(self) -> bool:
        return self.name in CROWN_RULES

    def unused_limits(self, has_heights: bool) -> list[str]:
        """The parameters that were set, but that this rule does not read for such a reference."""
        unused = {
            "MAX_DISTANCE": self.max_distance and self.name not in _DISTANCES,
            "MAX_HEIGHT_DIFFERENCE": self.max_height_difference != DEFAULT_HEIGHT_DIFFERENCE
            and not (has_heights and self.name == "distance_height"),
            "MIN_OVERLAP": self.min_overlap and self.name not in _OVERLAPS,
            "CANOPY_SHARE": self.canopy_share and not has_heights,
        }
        return [name for name in unused if unused[name]]

    def __str__(self) -> str:
        """What a pair must meet, to follow "trees pair when"."""
        if self.name == "distance":
            return f"they are at most {self.distance:g} m apart"
        if self.name == "distance_height":
            return (
                f"they are at most {self.distance:g} m apart, and {self.max_height_difference:g} m in height"
            )
        if self.name == "top_inside":
            return "the detected top lies inside the reference crown"
        if self.name == "coverage":
            return f"the detected crown covers at least {self.overlap:.0%} of the reference crown"
        if self.name == "staged_overlap":
            return (
                f"their crowns overlap by at least {self.overlap:.0%}, "
                f"searching in three steps out to {self.distance:g} m"
            )
        shapes = "bounding boxes" if self.name == "box_iou" else "outlines"
        return f"their {shapes} have an intersection over union of at least {self.overlap:g}"
