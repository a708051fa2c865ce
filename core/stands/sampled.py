"""Totals where the model's plots are a random or systematic sample of the stands."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..calibration.field_record import FieldRecord, PlotValues
from ..calibration.model import BiomassModel
from ..calibration.sampling import Sample
from ..calibration.uncertainty import Interval
from ..data.quantities import Quantity
from ..metrics.plots.stands import Stands
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .calibrated import StandEstimates

# With fewer clusters than these there is no variance to speak of, and with fewer than the last it is rough.
_MIN_CLUSTERS, _ADVISED_CLUSTERS = 3, 10
# A stratum with less of the area than this needs no plots of its own.
_NEGLIGIBLE_SHARE = 1e-6


class SampleEstimates(NamedTuple):
    """Means per hectare: of the map alone, `assisted` by the plots, and from the plots `alone`.

    `strata` has the assisted estimates of each stratum, where all have plots enough for their own.
    """

    mapped: Mapping[Quantity, Interval]
    assisted: Mapping[Quantity, Interval]
    alone: Mapping[Quantity, Interval]
    strata: Mapping[int, Mapping[Quantity, Interval]]
    plots: int
    clusters: int


def require_sample(model: BiomassModel | None) -> FieldRecord:
    if model is None:
        raise CrownwiseError(
            "SAMPLED speaks of a model's plots. Give a model from trainbiomass, or turn it off."
        )
    if model.field is None:
        raise CrownwiseError(
            f"{model.name} does not record its plots, which SAMPLED needs. Train it again with trainbiomass."
        )
    return model.field


def estimate_from_sample(
    estimates: StandEstimates, stands: Stands, stratum: np.ndarray, job: Job
) -> SampleEstimates:
    """`stratum` numbers that of each stand."""
    record = require_sample(estimates.model)
    plot, stand = _plots_within(record, stands, estimates.hectares, job)
    values = {q: PlotValues(*(each[plot] for each in record.values[q])) for q in estimates.values}
    clusters, mapped = record.clusters[plot], estimates.overall()
    shares = np.bincount(stratum, estimates.hectares) / estimates.hectares.sum()
    present = np.flatnonzero(shares > _NEGLIGIBLE_SHARE)
    in_stratum = [stratum[stand] == number for number in present]
    sample, strata = _unstratified(clusters), {}
    if len(shares) > 1 and all(len({*clusters[own]}) >= _MIN_CLUSTERS for own in in_stratum):
        sample = Sample(clusters, np.argmax(in_stratum, axis=0), shares[present])
        means = estimates.grouped(stratum, len(shares))
        for number, own in zip(present.tolist(), in_stratum):
            strata[number] = {
                q: _unstratified(clusters[own]).model_assisted(
                    means[q].value[number], PlotValues(*(each[own] for each in values[q]))
                )
                for q in values
            }
    elif len(present) > 1:
        job.warn(
            f"Not every stratum has {_MIN_CLUSTERS} plots or clusters, so the plots are taken as one "
            "sample, of the same density throughout. The subtotals are the model's own, and add up to the "
            "total before its correction."
        )
    assisted = {q: sample.model_assisted(mapped[q].value[0], values[q]) for q in values}
    alone = {q: sample.plots_alone(values[q].observed) for q in values}
    return SampleEstimates(mapped, assisted, alone, strata, len(plot), len({*clusters}))


def _unstratified(clusters: np.ndarray) -> Sample:
    return Sample(clusters, np.zeros(len(clusters), np.int64), np.ones(1))


def _plots_within(
    record: FieldRecord, stands: Stands, hectares: np.ndarray, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    """The plots that are centred in a stand with data, and that stand."""
    plot, stand = stands.members(*record.centres_in(stands.frame))
    plot, stand = plot[hectares[stand] > 0], stand[hectares[stand] > 0]
    plot, first = np.unique(plot, return_index=True)
    clusters = len({*record.clusters[plot]})
    if clusters < _MIN_CLUSTERS:
        raise CrownwiseError(
            f"Only {len(plot)} of the model's {len(record.names)} plots lie in these stands, in {clusters} "
            f"clusters, so they are no sample of them: it takes {_MIN_CLUSTERS}. Turn SAMPLED off, or "
            "train on plots from here."
        )
    if len(plot) < len(record.names):
        outside = itertools.compress(record.names, ~np.isin(np.arange(len(record.names)), plot))
        job.warn(f"These plots lie outside the stands, and are no part of their sample: {listing(outside)}.")
    if clusters < _ADVISED_CLUSTERS:
        job.warn(
            f"The sample has only {clusters} independent plots or clusters, so its interval is itself rough."
        )
    return plot, stand[first]
