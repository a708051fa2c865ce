"""Which plot each stem of a field list belongs to, and how many stems it stands for there."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.fields import ROW_PER_HA
from ...data.labels import encode_labels
from ...data.quantities import basal_area
from ...data.trees import Trees
from ...runtime.arithmetic import ratio
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from .cells import Members
from .stands import Stands


def stem_members(trees: Trees, stands: Stands, names: Sequence[str], field: str, job: Job) -> Members | None:
    """Each stem in the plot that it names, or else in that which holds it. None where only positions tell.

    Names that most positions contradict are of another numbering. `names` are the stands', and `field` the stems'.
    """
    if not trees.knows("x"):
        return named_members(trees, names, field, job)
    owner, repeated = _owners(trees, names)
    held = stands.members(trees.x, trees.y)
    if repeated or (owner < 0).all():
        return None
    if not len(held.point):
        return named_members(trees, names, field, job)
    named = owner[held.point] >= 0
    agreeing = np.sum(owner[held.point] == held.owner)
    if 2 * agreeing < len(np.unique(held.point[named])):
        job.warn(
            f"Most stems of {trees.origin.name} lie in another stand than their field {field} names, so they are "
            f"summed by position. To go by name, set PLOT_FIELD to {field}."
        )
        return None
    lost = owner < 0
    lost[np.isfinite(trees.x)] = False
    _warn_of_strays(trees, lost, field, job)
    outside = np.sum(owner >= 0) - agreeing
    job.read_as(
        f"Each stem belongs to the plot that its field {field} names"
        + (f", also the {outside:,} that lie outside it or have no position." if outside else ".")
    )
    point = np.r_[np.flatnonzero(owner >= 0), held.point[~named]]
    return Members(point, np.r_[owner[owner >= 0], held.owner[~named]])


def named_members(trees: Trees, names: Sequence[str], field: str, job: Job) -> Members:
    """Each stem in the plot that it names, wherever it stands."""
    owner, repeated = _owners(trees, names)
    if repeated:
        raise CrownwiseError(f"Several stands are named {repeated} in {field}. Give each its own name.")
    if len(trees) and (owner < 0).all():
        raise CrownwiseError(f"No value of {field} in {trees.origin.name} names a stand. Spell them alike.")
    _warn_of_strays(trees, owner < 0, field, job)
    job.read_as(f"Each stem belongs to the plot that its field {field} names.")
    return Members(np.flatnonzero(owner >= 0), owner[owner >= 0])


def stem_weights(trees: Trees, members: Members, stands: Stands) -> np.ndarray:
    """The stems that each member stands for on the whole of its plot, by its row and by the plot's design."""
    stems, plot = trees["stems"][members.point], members.owner
    if not (trees.origin.from_field or trees.knows(ROW_PER_HA.name)):
        return stems
    dbh, per_ha, factor = trees["dbh_cm"][members.point], trees[ROW_PER_HA.name][members.point], 1.0
    if design := stands.design:
        per_ha = np.where(np.isnan(per_ha), stems * design.basal_area_factors[plot] / basal_area(dbh), per_ha)
        circle = np.sum(~(dbh[:, None] < design.thresholds[plot]), axis=1)
        factor = 1 / np.column_stack([design.shares, np.ones(len(stands))])[plot, circle]
    weight = np.where(np.isnan(per_ha), stems * factor, per_ha * stands.hectares[plot])
    # Where the weight goes by the diameter, a stem that has none takes the mean of its plot.
    unknown = np.isnan(dbh) & np.isnan(per_ha)
    totals, rows = (np.bincount(plot[~unknown], each[~unknown], len(stands)) for each in (weight, stems))
    return np.where(unknown, stems * ratio(totals, rows, 1.0)[plot], weight)


def _owners(trees: Trees, names: Sequence[str]) -> tuple[np.ndarray, str]:
    """The index of the stand that each tree names, or -1; and a name that several stands have, if any."""
    all_codes, labels = encode_labels([*trees["plot"], *names])
    tree_codes, codes = np.split(np.array(all_codes, np.int64), [len(trees)])
    # The last place serves trees with no name, whose code is -1.
    stand_of = np.full(len(labels) + 1, -1)
    stand_of[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
    repeated = np.flatnonzero(np.bincount(codes[codes >= 0]) > 1)
    return stand_of[tree_codes], labels[repeated[0]] if len(repeated) else ""


def _warn_of_strays(trees: Trees, strays: np.ndarray, field: str, job: Job) -> None:
    if strays.any():
        names = listing(dict.fromkeys(filter(None, trees["plot"][strays]))) or "no name"
        job.warn(f"{strays.sum():,} trees are left out, since no stand has their {field}: {names}.")
