"""Which trees count in which stand, and for how much: expansion of a sample, a diameter limit, a correction."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..io.features import Layer
from ..io.plots import NAME_FIELDS
from ..metrics.plots.cells import Members
from ..metrics.plots.stands import Stands
from ..metrics.plots.tree_table import TreeTable
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .sums import correction_factor


@dataclass(frozen=True)
class Counting:
    """By default a tree counts once, in the stand that holds its top.

    `plot_field` links trees to stands by name instead. `count_field` holds each stand's full stem count, to
    which its listed trees are expanded. `omission` and `commission` are percentages, or fields of the stands.
    """

    plot_field: str | None = None
    count_field: str | None = None
    min_dbh: float | None = None
    omission: float | str | None = None
    commission: float | str | None = None
    # The stands' own spelling of `plot_field`.
    _stand_key: str = ""

    @property
    def corrects(self) -> bool:
        return self.omission is not None or self.commission is not None

    def settled(self, trees: Layer, stands: Layer | None, with_model: bool) -> Counting:
        """The same with its fields checked. Trees with no positions are linked by a name that both layers have."""
        if with_model and (self.corrects or self.plot_field or self.count_field or self.min_dbh):
            raise CrownwiseError(
                "A MODEL already allows for missed trees, and works on mapped ones. Leave OMISSION, COMMISSION, "
                "PLOT_FIELD, COUNT_FIELD and MIN_DBH empty, or else leave out the model."
            )
        named = {
            k: v for k in ("count_field", "omission", "commission") if isinstance(v := getattr(self, k), str)
        }
        if stands is None:
            if named or self.plot_field:
                raise CrownwiseError(
                    f"The field {self.plot_field or min(named.values())} needs STANDS to be given."
                )
            return self
        link = self.plot_field
        if not link and trees.geometry == "none" and not with_model:
            link = next((name for name in NAME_FIELDS if trees.find(name) and stands.find(name)), None)
        cure = "PLOT_FIELD must have the same name in the trees and in the stands."
        spelt: dict[str, Any] = {key: stands.require(name) for key, name in named.items()}
        settled = replace(self, **spelt)
        if not link:
            return settled
        return replace(settled, plot_field=trees.require(link, cure), _stand_key=stands.require(link, cure))

    def members_by_name(self, trees: TreeTable, stands: Stands, job: Job) -> Members:
        keys = stands.rows.texts(self._stand_key)
        codes = trees.plots.codes(keys).astype(np.int64)
        if twice := [key for key, code in zip(keys, codes) if code >= 0 and np.sum(codes == code) > 1]:
            raise CrownwiseError(
                f"Several stands are named {twice[0]} in {self._stand_key}. Give each its own name."
            )
        # The last place serves trees with no name, whose code is -1.
        stand_of = np.full(len(trees.plots.names) + 1, -1)
        stand_of[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
        owner = stand_of[np.nan_to_num(trees["plot"], nan=-1).astype(np.int64)]
        if len(trees) and (owner < 0).all():
            raise CrownwiseError(
                f"No value of {self.plot_field} in {trees.name} names a stand. Spell them alike."
            )
        if (owner < 0).any():
            strays = listing(itertools.compress(trees.plots.names, stand_of < 0)) or "no name"
            job.warn(
                f"{np.sum(owner < 0):,} trees are left out, since no stand has their {self.plot_field}: {strays}."
            )
        return Members(np.flatnonzero(owner >= 0), owner[owner >= 0])

    def weights(
        self, trees: TreeTable, members: Members, stands: Stands, job: Job
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stems that each member stands for, and the stands for which that is known."""
        weight, known = trees["stems"][members.point], np.ones(len(stands), bool)
        listed = np.bincount(members.owner, weight, len(stands))
        if self.count_field:
            counts = stands.rows.numbers(self.count_field)
            known = (counts >= 0) & ((listed > 0) == (counts > 0))
            weight = weight * ratio(np.where(known, counts, 0), listed, 0.0)[members.owner]
            _name(stands, ~known, f"lack either a count in {self.count_field} or trees to expand to it", job)
            _name(
                stands,
                known & (counts < listed - 1e-9),
                f"list more trees than {self.count_field} counts",
                job,
            )
        elif self.plot_field or trees.from_field:
            _name(stands, listed == 0, f"have no trees in {trees.name}, and are taken as empty", job)
        if self.min_dbh and len(trees):
            if not trees.knows("dbh"):
                raise CrownwiseError(
                    f"MIN_DBH needs diameters, and {trees.name} has none. Run estimatebiomass first."
                )
            diameters = trees["dbh"][members.point]
            if unknown := np.isnan(diameters).sum():
                job.warn(f"{unknown:,} trees have no diameter, so MIN_DBH leaves them out.")
            weight = weight * (diameters >= self.min_dbh)
        return weight, known

    def correction(self, stands: Stands, job: Job) -> np.ndarray | None:
        """What each stand's sums are multiplied by, or None where no correction was asked for."""
        if not self.corrects:
            return None
        omission, commission = (
            stands.rows.numbers(rate) if isinstance(rate, str) else np.full(len(stands), rate or 0.0)
            for rate in (self.omission, self.commission)
        )
        if (omission < 0).any() or (omission > 100).any() or (commission < 0).any():
            raise CrownwiseError("Omission must lie from 0 to 100%, and commission cannot be negative.")
        if 0 < np.nanmax([*omission, *commission, 0]) < 1:
            job.warn("Omission and commission are percentages, and these are all under 1%. For 45%, give 45.")
        _name(
            stands, np.isnan(omission + commission), "lack a rate, so their corrected figures are NULL", job
        )
        return correction_factor(omission, commission)


def _name(stands: Stands, which: np.ndarray, words: str, job: Job) -> None:
    if which.any():
        job.warn(f"These stands {words}: {listing(itertools.compress(stands.names, which), 30)}.")
