"""What the reader of stand figures must be told: in the log, and in each stand's flags."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from ..calibration.model import BiomassModel
from ..data.fields import BY_MODEL
from ..data.quantities import BASAL_AREA, BIOMASS, STEMS, VOLUME
from ..data.trees import Trees
from ..metrics.plots.cells import Members
from ..metrics.plots.inputs import MeasuredStands
from ..metrics.plots.stands import Stands
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .options import StandOptions

# The values of the field `flags`.
NO_DATA, PARTLY_NO_DATA = "no data", "partly without data"
NO_BIOMASS = "no biomass"
OUTSIDE_RANGE, SMALL = "outside training range", "smaller than the plots"

_MEANINGS = {
    NO_DATA: "have no data, so their figures are NULL",
    PARTLY_NO_DATA: "are partly without data, and their figures per hectare are for the rest",
    OUTSIDE_RANGE: "are outside the training range, so their figures and intervals may not hold",
    NO_BIOMASS: "have no tree with a biomass, so the total is NULL (delete rows that only mark an empty plot)",
    SMALL: "are much smaller than the plots, so their own figures are rough",
}
# A stand is flagged when more of it than this is unlike the plots; a few cells of any stand are.
_MAX_OUTSIDE_PCT = 25.0
_COUNT_OF_HEIGHTS = "it misses the trees that are hidden under the canopy"
_COUNT_OF_PHOTO = "it is of the crowns that show in the photo, and can be too high as well as too low"


def stand_flags(
    columns: Mapping[str, np.ndarray], stands: Stands, model: BiomassModel | None, job: Job
) -> np.ndarray:
    """The field `flags`. The log names the stands that have each."""
    missing, stems, biomass = columns["nodata_pct"], columns[STEMS.field], columns[BIOMASS.field]
    flagged = {
        NO_DATA: ~(missing < 100) & np.isnan(stems),
        PARTLY_NO_DATA: (missing > 0) & np.isfinite(stems),
        OUTSIDE_RANGE: columns["extrap_pct"] > _MAX_OUTSIDE_PCT,
        NO_BIOMASS: np.isnan(biomass) & (columns["detected"] > 0) & (missing < 100) & (biomass >= 0).any(),
        SMALL: stands.hectares < (model.plot_ha / 2 if model else 0),
    }
    for flag, which in flagged.items():
        stands.warn(which, _MEANINGS[flag], job)
    by_stand = zip(*flagged.values())
    return np.array(["; ".join(itertools.compress(flagged, row)) or None for row in by_stand], object)


def check_stands(measured: MeasuredStands, members: Members, options: StandOptions, job: Job) -> None:
    """Checks that the stands and the trees belong together."""
    trees, name = measured.trees, measured.trees.origin.name
    if measured.area_is_inferred and not len(trees):
        job.warn(f"{name} holds no trees. Give CHM or POINTS to tell bare ground from ground with no data.")
    if not options.layer:
        return
    if not measured.hectares.any():
        raise CrownwiseError(
            f"The stands in {options.layer.name} do not overlap the data of {name}. Check both and their CRSs."
        )
    if len(trees) and not len(members.point):
        job.warn(f"No tree of {name} stands in {options.layer.name}. Check both and their CRSs.")
    if members.overlap:
        job.warn("Some stands overlap. Their shared trees count in each, and so twice in the totals.")
    if measured.area_is_inferred and len(trees) and not trees.origin.from_field:
        job.info(
            "Where the data ends is judged from the crowns that its border cuts. CHM or POINTS tell exactly."
        )


def warn_if_uncalibrated(trees: Trees, model: BiomassModel | None, job: Job) -> None:
    calibrated, origin = model.quantities if model else {}, trees.origin
    in_photo = origin.detector is not None and origin.detector.input_kind == "photo"
    if len(trees) and not trees.knows("agb_kg") and BIOMASS not in calibrated:
        if not in_photo or trees.knows("height_m"):
            job.warn(
                f"{origin.name} has no values of agb_kg, so biomass is NULL. Run estimatebiomass first, or "
                "give a MODEL."
            )
        else:
            job.info("A photo has no heights, so biomass is NULL. A CHM or a MODEL would give it.")
    doubts = []
    if STEMS not in calibrated:
        doubts.append(
            f"The stem count is uncalibrated: {_COUNT_OF_PHOTO if in_photo else _COUNT_OF_HEIGHTS}."
        )
    if BIOMASS not in calibrated and trees.knows("agb_kg") and origin.equations != (BY_MODEL,):
        doubts.append("The biomass is uncalibrated, and can be off by half.")
    plain = [q for q in (BASAL_AREA, VOLUME) if q not in calibrated and trees.knows(q.tree_column)]
    if sums := [q.label.lower() for q in plain if q is BASAL_AREA or origin.volumes != (BY_MODEL,)]:
        doubts.append(
            f"The {' and '.join(sums)} of the detected trees alone, from diameters that crowns suggest, "
            "can be under half of what a cruise finds."
        )
    model_name = "A model" if in_photo and not trees.knows("height_m") else "A model from trainbiomass"
    if doubts and not origin.from_field:
        job.warn(
            f"{' '.join(doubts)} {model_name} that is fitted to field plots corrects that, and gives intervals."
        )
