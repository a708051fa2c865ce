"""Which trees count in which stand, and for how much: expansion of a sample, a diameter limit, a correction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.quantities import basal_area
from ..data.trees import Trees
from ..io.features import Layer
from ..io.field.plot_values import per_plot
from ..io.plots import linking_fields
from ..metrics.plots.cells import Members
from ..metrics.plots.field_stems import named_members, stem_members, stem_weights
from ..metrics.plots.stands import Stands
from ..runtime.arithmetic import ratio
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

# Only groves of giants hold more basal area than this, in m²/ha.
_DENSEST_FOREST = 200.0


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
    # Whether the link by name is ours, and not the user's.
    link_is_found: bool = False

    @property
    def corrects(self) -> bool:
        return self.omission is not None or self.commission is not None

    def checked(self, trees: Layer, stands: Layer | None, with_model: bool, job: Job) -> CountingRules:
        """The same with its fields checked. A stem list is linked by the field that names its plots."""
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
        omission, commission, link = self.omission, self.commission, None
        if self.plot_field:
            cure = "PLOT_FIELD must have the same name in the trees and in the stands."
            link = trees.require(self.plot_field, cure), stands.require(self.plot_field, cure)
        elif not with_model:
            link = linking_fields(trees, stands, job)
        return replace(
            self,
            plot_field=link[0] if link else None,
            stand_field=link[1] if link else "",
            link_is_found=not self.plot_field,
            count_field=self.count_field and stands.require(self.count_field),
            omission=stands.require(omission) if isinstance(omission, str) else omission,
            commission=stands.require(commission) if isinstance(commission, str) else commission,
        )

    def members_by_name(self, trees: Trees, stands: Stands, job: Job) -> Members | None:
        """None where the names that we found turn out to say nothing."""
        names, field = stands.rows.texts(self.stand_field), self.plot_field or ""
        if self.link_is_found:
            return stem_members(trees, stands, names, field, job)
        return named_members(trees, names, field, job)

    def weights(
        self, trees: Trees, members: Members, stands: Stands, job: Job
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stems that each member stands for, and the stands for which that is known."""
        weight, known = stem_weights(trees, members, stands), np.ones(len(stands), bool)
        listed = np.bincount(members.owner, weight, len(stands))
        if self.count_field and stands.layer:
            given = stands.rows.numbers(self.count_field)
            counts = per_plot(stands.layer, self.count_field, given, stands.hectares, job)
            known = (counts >= 0) & ((listed > 0) == (counts > 0))
            weight = weight * ratio(np.where(known, counts, 0), listed, 0.0)[members.owner]
            stands.warn(~known, f"lack either a count in {self.count_field} or trees to expand to it", job)
            too_many = known & (counts < listed - 1e-9)
            stands.warn(too_many, f"list more trees than {self.count_field} counts", job)
        elif self.plot_field or trees.origin.from_field:
            stands.warn(listed == 0, f"have no trees in {trees.origin.name}, and are taken as empty", job)
        if trees.origin.from_field:
            self._check_basal_area(trees, members, weight, stands, job)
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

    def _check_basal_area(
        self, trees: Trees, members: Members, weight: np.ndarray, stands: Stands, job: Job
    ) -> None:
        """Weights that are meant per hectare, or for the whole plot, give more wood than there is room for."""
        areas = np.nan_to_num(basal_area(trees["dbh_cm"][members.point]))
        basal = ratio(np.bincount(members.owner, weight * areas, len(stands)), stands.hectares, 0.0)
        if not basal.any() or (usual := np.median(basal[basal > 0])) <= _DENSEST_FOREST:
            return
        problem = f"the typical plot has a basal area of {usual:,.0f} m²/ha, which hardly any forest has."
        if self.count_field:
            raise CrownwiseError(
                f"With {self.count_field} as the stems on each plot, {problem} If it is per hectare, set COLUMNS to "
                f"{self.count_field}=trees_ha."
            )
        job.warn(
            f"As {trees.origin.name} is read, {problem} Check the plots' size, the diameters and any counts."
        )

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
