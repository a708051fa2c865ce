"""What to tell a user whose crowns lack the fields that a model reads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..data.fields import Field
from ..metrics.trees.fields import LEAF_OFF, METRICS, PHOTO_METRICS, TEXTURE

_OTHER_FIELDS = "Give the crowns the fields that they had in training."


def among(names: Iterable[str], fields: Sequence[Field]) -> list[str]:
    """The names that belong to these fields."""
    known = {field.name for field in fields}
    return [name for name in names if name in known]


def advice_on_absent(names: Sequence[str]) -> str:
    """For fields that the layer does not have."""
    sources = {"POINTS": METRICS, "LEAF_OFF": LEAF_OFF, "PHOTO": PHOTO_METRICS}
    needed = [parameter for parameter, fields in sources.items() if among(names, fields)]
    if not needed:
        return _OTHER_FIELDS
    kinds = dict.fromkeys("a photo" if parameter == "PHOTO" else "a point cloud" for parameter in needed)
    return (
        f"The model learned from the metrics of {' and '.join(kinds)}. Run treemetrics on these crowns with "
        f"{' and '.join(needed)}."
    )


def advice_on_empty(names: Sequence[str]) -> str:
    """For fields that are NULL throughout."""
    if among(names, TEXTURE) == list(names):
        return (
            "The photo is too coarse for that texture, or the crowns too small. Train on crowns like these."
        )
    if among(names, PHOTO_METRICS):
        return (
            "The photo lacks a band that the model learned from. If it is only mislabelled, give treemetrics "
            "its number, as NIR_BAND and so on. Otherwise train a model on crowns measured in this photo."
        )
    if among(names, (*METRICS, *LEAF_OFF)):
        return (
            "If the cloud has no intensity or return numbers, train a model on crowns measured in that cloud."
        )
    return _OTHER_FIELDS
