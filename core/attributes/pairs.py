"""Pairs crowns with field stems, to make the table that an attribute is learned from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy.matching import match, warn_of_unused_limits
from ..accuracy.reading import SizeFields, read_for_pairing
from ..accuracy.rules import DEFAULT_HEIGHT_DIFFERENCE, DEFAULT_STEM_DISTANCE, Rule
from ..data.trees import Trees
from ..geometry.crs import MetricCRS
from ..io.features import Features, Layer
from ..io.field.columns import Columns
from ..io.numbers import BLANKS, decimal_marks
from ..metrics.trees.fields import ALL_METRICS, BRIGHTNESS
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .model import MAX_CLASSES, MIN_PER_CLASS, RESERVED_FIELDS, InputColumn, eligible_columns, read_columns

MIN_PAIRS = 20

_SIZE_FIELDS = ("height_m", "crown_m2", "crown_d_m")
_NEAR_STEMS_M = 30.0
_MAX_CODES = 12
# What field sheets write for "not measured", and the fields in which 0 means that too.
_NODATA_VALUES = (-9999, -999, -99)
_POSITIVE_FIELDS = ("dbh", "diam", "height")
_NEIGHBOURHOODS = 10
_MAX_CLUSTERED_CELLS = 2000


@dataclass(frozen=True)
class AttributeOptions:
    """What to learn: the stems' `field`, as a `kind` of `class`, `number` or `auto`. Limits are in metres.

    `further_fields` are those of the crowns to learn from besides their sizes and metrics. Without
    `brightness`, the metrics that change with a photo's exposure are left out.
    """

    field: str
    kind: str = "auto"
    group_field: str = ""
    height_field: str = ""
    further_fields: Sequence[str] = ()
    max_distance: float = DEFAULT_STEM_DISTANCE
    max_height_difference: float = DEFAULT_HEIGHT_DIFFERENCE
    brightness: bool = True


@dataclass(frozen=True)
class PairedTrees:
    """One row of `matrix` for each pair. `observed` are numbers, or else indices into `classes`."""

    target: str
    columns: list[InputColumn]
    matrix: np.ndarray
    observed: np.ndarray
    classes: list[str]
    groups: np.ndarray
    # For the report.
    stem_count: int
    rule: Rule
    grouping: str

    def __len__(self) -> int:
        return len(self.observed)


def read_paired_trees(crowns: Layer, trees: Layer, options: AttributeOptions, job: Job) -> PairedTrees:
    """The crowns that pair with one of the field `trees` that has a value to learn."""
    target = trees.require(options.field)
    if target.lower() in RESERVED_FIELDS:
        raise CrownwiseError(f"{target} identifies a tree, and cannot be learned. Choose another FIELD.")
    group = trees.require(options.group_field) if options.group_field else ""
    frame = crowns.frame(job)
    surveyed = read_for_pairing(trees, frame, job, SizeFields(height=options.height_field))
    near = _crowns_near(crowns, surveyed, frame, job)
    detected = _as_trees(crowns, near, frame)
    has_heights = detected.knows("height_m")
    stems = _pairable_stems(surveyed, trees, has_heights, options.max_distance, job)
    records = _take(trees.read(), stems["row"])

    rule = _pairing_rule(stems, has_heights, options, job)
    crown_rows, stem_rows = match(detected, stems, rule)
    stem_count = len(surveyed)
    job.info(f"{len(crown_rows):,} of {stem_count:,} stems pair with a crown. Trees pair when {rule}.")
    if len(crown_rows) < MIN_PAIRS:
        raise CrownwiseError(
            f"Only {len(crown_rows)} crowns of {crowns.name} pair with a stem of {trees.name}, and training needs "
            f"{MIN_PAIRS}. Check that the two overlap and their CRSs, or raise MAX_DISTANCE."
        )

    observed, classes = _target_values(records, target, stem_rows, options.kind, job)
    known = ~np.isnan(observed)
    if known.sum() < MIN_PAIRS:
        raise CrownwiseError(
            f"Only {known.sum()} paired stems have a usable value in {target}, and training needs {MIN_PAIRS}."
        )
    crown_rows, stem_rows, observed = crown_rows[known], stem_rows[known], observed[known]
    columns, matrix = _candidate_inputs(crowns, _take(near, crown_rows), target, options, job)
    if group:
        groups = np.unique(np.array(records.texts(group))[stem_rows], return_inverse=True)[1]
    else:
        groups = neighbourhoods(stems.x[stem_rows], stems.y[stem_rows])
    grouping = f"{groups.max() + 1} " + (f"groups by {group}" if group else "neighbourhoods")
    observed = observed.astype(int) if classes else observed
    return PairedTrees(target, columns, matrix, observed, classes, groups, stem_count, rule, grouping)


def _pairing_rule(stems: Trees, has_heights: bool, options: AttributeOptions, job: Job) -> Rule:
    """Stems pair by distance and, if the crowns have one, by height. Drawn crowns pair by their boxes."""
    distance = None if options.max_distance == DEFAULT_STEM_DISTANCE else options.max_distance
    rule = Rule("box_iou" if stems.has_crowns else "distance_height", distance, options.max_height_difference)
    if not (stems.has_crowns or has_heights):
        rule = Rule("distance", options.max_distance, options.max_height_difference)
    warn_of_unused_limits(rule, stems, job)
    return rule


def neighbourhoods(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compact groups by Ward's method, which keeps a plot or a cluster of plots together if it can."""
    from scipy.cluster import hierarchy

    cell = 1.0
    while True:
        cells, cell_of = np.unique(np.column_stack([x, y]) // cell, axis=0, return_inverse=True)
        if len(cells) <= _MAX_CLUSTERED_CELLS:
            break
        cell *= 2
    if len(cells) < 2:
        return np.zeros(len(x), int)
    return hierarchy.fcluster(hierarchy.ward(cells), _NEIGHBOURHOODS, "maxclust")[cell_of.ravel()] - 1


def _take(features: Features, rows: np.ndarray) -> Features:
    columns = {name: [column[row] for row in rows] for name, column in features.columns.items()}
    return Features(columns, [features.wkb[row] for row in rows], features.crs, features.source)


def _pairable_stems(stems: Trees, layer: Layer, has_heights: bool, max_distance: float, job: Job) -> Trees:
    """The stems that may own a crown. Where heights cannot tell, one yields to a larger one that stands by."""
    from scipy.spatial import cKDTree

    unmeasured = np.isnan(stems.height) | (not has_heights)
    if stems.has_crowns or not unmeasured.any():
        return stems
    if has_heights:
        job.warn(
            f"{unmeasured.sum():,} stems of {layer.name} have no height, so one below the canopy may be paired "
            "with the crown above it. Name their heights as HEIGHT_FIELD, or leave overtopped stems out."
        )
    else:
        job.info("The crowns have no heights to pair by, so leave out the stems that stand below the canopy.")
    diameter = next((column.name for column in Columns(layer, job).stem_sizes()), None)
    size = layer.read([diameter]).numbers(diameter)[stems["row"]] if diameter else stems.height
    index = cKDTree(np.column_stack([stems.x, stems.y]))
    a, b = index.query_pairs(2 * max_distance, output_type="ndarray").T
    overtopped = np.zeros(len(stems), bool)
    overtopped[a[size[a] < size[b]]] = overtopped[b[size[b] < size[a]]] = True
    return stems.take(np.flatnonzero(~(overtopped & unmeasured)))


def _crowns_near(crowns: Layer, stems: Trees, frame: MetricCRS, job: Job) -> Features:
    """The few crowns of a large layer that can pair at all."""
    from scipy.spatial import cKDTree

    index = cKDTree(np.column_stack([stems.x, stems.y]))
    near = Features({field.name: [] for field in crowns.fields}, [], crowns.crs, crowns.name)
    for batch in crowns.batches():
        job.check()
        tops = np.column_stack(batch.tops(frame))
        placed = np.flatnonzero(np.isfinite(tops).all(axis=1))
        distance, _ = index.query(tops[placed], distance_upper_bound=_NEAR_STEMS_M)
        part = _take(batch, placed[np.isfinite(distance)])
        near.wkb.extend(part.wkb)
        for name, column in part.columns.items():
            near.columns[name].extend(column)
    return near


def _as_trees(layer: Layer, features: Features, frame: MetricCRS) -> Trees:
    height = layer.find("height_m", "top_m")
    outlines = features.shapes(frame) if layer.geometry == "polygon" else None
    x, y = features.tops(frame)
    return Trees.from_tops(x, y, features.numbers(height) if height else None, outlines=outlines)


def _target_values(
    records: Features, target: str, stem_rows: np.ndarray, kind: str, job: Job
) -> tuple[np.ndarray, list[str]]:
    """The paired stems' numbers, or their classes' indices and names. NaN marks those of no use."""
    texts = _labels(records, target)
    if kind == "auto":
        kind = "class" if _holds_classes(texts) else "number"
        job.info(f"Learning {target} as a {kind}. Set KIND if that is wrong.")
    if kind == "number":
        values = records.numbers(target)[stem_rows]
        must_be_positive = target.lower().startswith(_POSITIVE_FIELDS)
        nodata = np.isin(values, _NODATA_VALUES) | ((values <= 0) & must_be_positive)
        if nodata.any():
            found = listing(f"{mark:g}" for mark in np.unique(values[nodata]))
            job.warn(
                f"{nodata.sum():,} paired stems have {found} as {target}, which is taken as not measured."
            )
        values = np.where(np.isfinite(values) & ~nodata, values, np.nan)
        if len(np.unique(values[~np.isnan(values)])) == 1:
            raise CrownwiseError(f"All paired stems have the same {target}, so there is nothing to learn.")
        return values, []

    counts = Counter(texts[row] for row in stem_rows if texts[row])
    classes = sorted(name for name, count in counts.items() if count >= MIN_PER_CLASS)
    rare = listing((f"{name} ({count})" for name, count in counts.most_common() if name not in classes), 20)
    if not 2 <= len(classes) <= MAX_CLASSES:
        found = listing(f"{name} ({count})" for name, count in counts.most_common()) or "none"
        raise CrownwiseError(
            f"Learning {target} needs 2 to {MAX_CLASSES} classes with at least {MIN_PER_CLASS} paired stems "
            f"each, and there are: {found}. Add stems, or merge classes."
        )
    if rare:
        job.warn(
            f"These classes of {target} have under {MIN_PER_CLASS} paired stems, so they are left out of the "
            f"model and its scores, and are never predicted: {rare}. Merge them into a class such as 'other'."
        )
    index = {name: i for i, name in enumerate(classes)}
    return np.array([index.get(texts[row], np.nan) for row in stem_rows], float), classes


def _labels(features: Features, name: str) -> list[str]:
    """A column as text, in which names that differ only in case take the commonest spelling."""
    texts = [" ".join(text.split()) for text in features.texts(name)]
    spelling = {text.casefold(): text for text, _ in reversed(Counter(texts).most_common())}
    return ["" if text.lower() in BLANKS - {"none"} else spelling[text.casefold()] for text in texts]


def _holds_classes(texts: Sequence[str]) -> bool:
    """Words are classes, and so are a few whole numbers. A column of numbers with a typo is not."""
    distinct = set(texts) - {""}
    if len(distinct) <= _MAX_CODES and all(text.isdigit() for text in distinct):
        return True
    return sum(bool(decimal_marks([text])) for text in distinct) < 0.8 * len(distinct)


def _candidate_inputs(
    crowns: Layer, paired: Features, target: str, options: AttributeOptions, job: Job
) -> tuple[list[InputColumn], np.ndarray]:
    """Every column that a model might read. Each fit chooses among them by its own rows."""
    further, left_out = options.further_fields, () if options.brightness else BRIGHTNESS
    if left_out and not crowns.find(*(field.name for field in left_out)):
        job.warn("Without the metrics of a photo, there is no use for USE_BRIGHTNESS.")
    metrics = [field.name for field in ALL_METRICS if field not in left_out and crowns.find(field.name)]
    if not metrics:
        job.warn(
            f"{crowns.name} has no point metrics or photo metrics. Run treemetrics first for a far better model."
        )
    columns = [InputColumn(name) for name in (*filter(crowns.find, _SIZE_FIELDS), *metrics)]
    for name in map(crowns.require, further):
        texts = _labels(paired, name)
        if _holds_classes(texts):
            common = (level for level, count in Counter(texts).most_common() if count >= MIN_PER_CLASS)
            columns += [InputColumn(name, level) for level in common if level]
        else:
            columns.append(InputColumn(name))
    # Learning a field from itself would say nothing, unless it is one that the crowns measure themselves.
    columns = [
        c for c in dict.fromkeys(columns) if c.field.lower() != target.lower() or c.field in _SIZE_FIELDS
    ]
    matrix = read_columns(columns, crowns, paired)
    eligible = {columns[i].field for i in eligible_columns(columns, matrix)}
    if not eligible:
        raise CrownwiseError(
            f"{crowns.name} has no sizes or metrics to learn from. Run treemetrics on it first."
        )
    if unused := [name for name in further if crowns.require(name) not in eligible]:
        job.warn(
            f"There is no use for {listing(unused)} in FURTHER_FIELDS: a field is left out if it is the one "
            "to learn, is mostly NULL, or holds only rare classes."
        )
    return columns, matrix
