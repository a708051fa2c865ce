"""Which trees count in which stand, and for how much: expansion of a sample, a diameter limit, a correction."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..data.labels import encode_labels
from ..data.trees import Trees
from ..io.features import Layer
from ..io.plots import NAME_FIELDS
from ..metrics.plots.cells import Members
from ..metrics.plots.stands import Stands
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job


@dataclass(frozen=True)
class CountingRules:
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
    stand_field: str = ""

    @property
    def corrects(self) -> bool:
        return self.omission is not None or self.commission is not None

    def checked(self, trees: Layer, stands: Layer | None, with_model: bool) -> CountingRules:
        """The same with its fields checked. Trees with no positions are linked by a name that both layers have."""
        if with_model and (self.corrects or self.plot_field or self.count_field or self.min_dbh):
            raise CrownwiseError(
                "A MODEL already allows for missed trees, and works on mapped ones. Leave OMISSION, COMMISSION, "
                "PLOT_FIELD, COUNT_FIELD and MIN_DBH empty, or else leave out the model."
            )
        if stands is None:
            for given in (self.plot_field, self.count_field, self.commission, self.omission):
                if given and isinstance(given, str):
                    raise CrownwiseError(f"The field {given} needs STANDS to be given.")
            return self
        link, omission, commission = self.plot_field, self.omission, self.commission
        if not link and trees.geometry == "none" and not with_model:
            link = next((name for name in NAME_FIELDS if trees.find(name) and stands.find(name)), None)
        cure = "PLOT_FIELD must have the same name in the trees and in the stands."
        return replace(
            self,
            plot_field=link and trees.require(link, cure),
            stand_field=stands.require(link, cure) if link else "",
            count_field=self.count_field and stands.require(self.count_field),
            omission=stands.require(omission) if isinstance(omission, str) else omission,
            commission=stands.require(commission) if isinstance(commission, str) else commission,
        )

    def members_by_name(self, trees: Trees, stands: Stands, job: Job) -> Members:
        keys = stands.rows.texts(self.stand_field)
        all_codes, names = encode_labels([*trees["plot"], *keys])
        tree_codes, codes = np.split(np.array(all_codes, np.int64), [len(trees)])
        if twice := [key for key, code in zip(keys, codes) if code >= 0 and np.sum(codes == code) > 1]:
            raise CrownwiseError(
                f"Several stands are named {twice[0]} in {self.stand_field}. Give each its own name."
            )
        # The last place serves trees with no name, whose code is -1.
        stand_of = np.full(len(names) + 1, -1)
        stand_of[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
        owner = stand_of[tree_codes]
        if len(trees) and (owner < 0).all():
            raise CrownwiseError(
                f"No value of {self.plot_field} in {trees.origin.name} names a stand. Spell them alike."
            )
        if (owner < 0).any():
            strays = listing(itertools.compress(names, stand_of < 0)) or "no name"
            job.warn(
                f"{np.sum(owner < 0):,} trees are left out, since no stand has their {self.plot_field}: {strays}."
            )
        return Members(np.flatnonzero(owner >= 0), owner[owner >= 0])

    def weights(
        self, trees: Trees, members: Members, stands: Stands, job: Job
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stems that each member stands for, and the stands for which that is known."""
        weight, known = trees["stems"][members.point], np.ones(len(stands), bool)
        listed = np.bincount(members.owner, weight, len(stands))
        if self.count_field:
            counts = stands.rows.numbers(self.count_field)
            known = (counts >= 0) & ((listed > 0) == (counts > 0))
            weight = weight * ratio(np.where(known, counts, 0), listed, 0.0)[members.owner]
            stands.warn(~known, f"lack either a count in {self.count_field} or trees to expand to it", job)
            too_many = known & (counts < listed - 1e-9)
            stands.warn(too_many, f"list more trees than {self.count_field} counts", job)
        elif self.plot_field or trees.origin.from_field:
            stands.warn(listed == 0, f"have no trees in {trees.origin.name}, and are taken as empty", job)
        if self.min_dbh and len(trees):
            if not trees.knows("dbh_cm"):
                raise CrownwiseError(
                    f"MIN_DBH needs diameters, and {trees.origin.name} has none. Run estimatebiomass first."
                )
            diameters = trees["dbh_cm"][members.point]
            if unknown := np.isnan(diameters).sum():
                job.warn(f"{unknown:,} trees have no diameter, so MIN_DBH leaves them out.")
            weight = weight * (diameters >= self.min_dbh)
        return weight, known

    def correction(self, stands: Stands, job: Job) -> np.ndarray | None:
        """Ayrey's factor for each stand's sums, if one was asked for. Both rates are shares of the field's trees."""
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
        stands.warn(np.isnan(omission + commission), "lack a rate, so their corrected figures are NULL", job)
        return np.maximum(1 + (omission - commission) / 100, 0)
