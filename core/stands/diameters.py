"""Each stand's stems and basal area by diameter class. They add up to the stand's own figures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..calibration.classes import CLASS_CM, ClassTally, class_of
from ..data.fields import with_computed
from ..data.quantities import BASAL_AREA, STEMS
from ..data.units import Units, with_twins
from ..io.layer_writing import create_layer
from ..metrics.plots.stands import Stands
from ..runtime.job import Job
from .calibrated import StandEstimates
from .fields import CLASS_FIELDS, STAND_NAME
from .sums import StandSums

_STANDS_AT_ONCE = 5000


@dataclass(frozen=True)
class StandClasses:
    """From a model that has classes, or else from the trees' diameters. `stems` and `basal` are per hectare."""

    sums: StandSums
    estimates: StandEstimates | None
    stems: np.ndarray
    basal: np.ndarray

    @property
    def are_calibrated(self) -> bool:
        return bool(self.estimates and self.estimates.model.classes)

    @property
    def are_known(self) -> bool:
        return self.are_calibrated or self.sums.trees.knows("dbh_cm")

    def mean(self) -> ClassTally:
        """A single row, for all the stands that have figures."""
        total, hectares = np.zeros((2, 1, self._span().stop)), 0.0
        for some, tally in self._batches():
            weights = self.sums.hectares[some] * np.isfinite(self.stems[some])
            total[:, 0] += weights @ np.nan_to_num(tally)
            hectares += weights.sum()
        return ClassTally(*(total / (hectares or np.nan)))

    def whole(self) -> ClassTally:
        """A row for each stand, where they are few."""
        return ClassTally(*map(np.concatenate, zip(*(tally for _, tally in self._batches()))))

    def write(self, stands: Stands, path: str | Path, units: Units, job: Job) -> None:
        if not self.are_known and len(self.sums.trees):
            job.warn(
                f"CLASSES is empty: it needs diameters, and {self.sums.trees.origin.name} has none. Run "
                "estimatebiomass on trees with heights, or give a model that was trained with TREES."
            )
        computed, span = units.fields(CLASS_FIELDS), self._span()
        fields = with_computed(stands.fields or [STAND_NAME], computed, job.silent())
        cells = stands.rows.columns if stands.fields else {STAND_NAME.name: stands.names}
        edges = CLASS_CM * np.array(span)
        with create_layer(path, fields, "none", "") as writer:
            for some, tally in self._batches() if len(span) else ():
                rows = np.repeat(np.arange(len(stands))[some], len(span))
                own = {
                    field.name: [cells[field.name][row] for row in rows] for field in fields[: -len(computed)]
                }
                starts = np.resize(edges, len(rows))
                figures = starts, starts + CLASS_CM, *(each[:, span.start :].ravel() for each in tally)
                columns = dict(zip((field.name for field in CLASS_FIELDS), figures))
                writer.write({**own, **with_twins(columns, computed)}, [None] * len(rows))
                job.check()

    def _span(self) -> range:
        """From the thinnest class that has any stem to the thickest."""
        if self.estimates and (model := self.estimates.model.classes):
            filled = np.flatnonzero(model.shares.any(axis=0))
        else:
            dbh = self.sums.column("dbh_cm")
            filled = class_of(dbh[np.isfinite(dbh) & (self.sums.weight > 0)])
        return range(filled.min(), filled.max() + 1) if len(filled) else range(0)

    def _batches(self) -> Iterator[tuple[slice, ClassTally]]:
        width, sums = self._span().stop, self.sums
        model = self.estimates and self.estimates.model.classes
        shares = model.predict(self.estimates.metrics.metrics) if model and self.estimates else None
        dbh, order = sums.column("dbh_cm"), np.argsort(sums.members.owner, kind="stable")
        owner = sums.members.owner[order]
        for start in range(0, len(self.stems), _STANDS_AT_ONCE):
            some = slice(start, start + _STANDS_AT_ONCE)
            if model and self.estimates:
                tally = model.tally(self.estimates.stems[some] @ shares)
            else:
                own = slice(*np.searchsorted(owner, (some.start, some.stop)))
                trees = dbh[order[own]], sums.weight[order[own]], owner[own] - start
                tally = ClassTally.from_stems(*trees, len(self.stems[some])).widened(width)
            matched = tally.matched(self.stems[some], self.basal[some])
            yield some, ClassTally(*(each[:, :width] for each in matched))

    def warn_if_borrowed(self, job: Job) -> None:
        if self.estimates and not self.are_calibrated and {STEMS, BASAL_AREA} & {*self.estimates.values}:
            job.warn(
                f"{self.estimates.model.name} was trained without a stem list, so the diameter classes are "
                "those of the detected crowns, stretched to its totals. They lack the thin stems under "
                "the canopy: train with TREES."
            )
