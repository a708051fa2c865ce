"""All the trees of a layer as plain columns. Their outlines stream past and are not kept."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...data.fields import EQUATION_USED, STEMS_FIELD, VOLUME
from ...data.labels import label_key
from ...data.species import BROADLEAF
from ...geometry.crs import MetricCRS
from ...geometry.grid import Bounds
from ...io.features import Layer
from ...io.tree_reading import TreeColumns, TreeReader
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job

_COPIED = ("agb_kg", "carbon_kg", VOLUME.name, "edge", STEMS_FIELD.name)
_DEFAULTS = {STEMS_FIELD.name: 1.0, "edge": 0.0}


class Labels:
    """Numbers texts as they come, spellings of one name alike. Empty text is -1."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._codes: dict[str, int] = {"": -1}

    def code(self, text: str) -> int:
        key = label_key(text)
        if key not in self._codes:
            self._codes[key] = len(self.names)
            self.names.append(text)
        return self._codes[key]

    def codes(self, texts: Iterable[str]) -> np.ndarray:
        texts = list(texts)
        known = {text: self.code(text) for text in dict.fromkeys(texts)}
        return np.array([known[text] for text in texts], float)


@dataclass(frozen=True)
class TreeTable:
    """Columns by name, in the layer's order. One that the layer lacks reads as NaN.

    They are `x`, `y`, `height`, `crown_d`, `dbh`, `broadleaf` (1 or 0), the codes `species` and `plot`,
    and the layer's own `agb_kg`, `carbon_kg`, `volume_m3`, `edge` and `stems`.
    """

    count: int
    columns: Mapping[str, np.ndarray]
    name: str = "The trees"
    species: Labels = field(default_factory=Labels)
    plots: Labels = field(default_factory=Labels)
    # The values of `agb_eq`.
    sources: tuple[str, ...] = ()
    # Whether this is a list of stems measured in the field, rather than of detected trees.
    from_field: bool = False

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, name: str) -> np.ndarray:
        absent = np.broadcast_to(_DEFAULTS.get(name, np.nan), self.count)
        return self.columns.get(name, absent)

    def knows(self, name: str) -> bool:
        return bool(np.isfinite(self[name]).any())

    @property
    def bounds(self) -> Bounds:
        x, y = self["x"], self["y"]
        return float(np.nanmin(x)), float(np.nanmin(y)), float(np.nanmax(x)), float(np.nanmax(y))


def read_tree_table(
    layer: Layer, frame: MetricCRS, job: Job, *, columns: TreeColumns | None = None, plot_field: str = ""
) -> TreeTable:
    reader = TreeReader(layer, frame, job, columns)
    copied = {name: found for name in _COPIED if (found := layer.find(name))}
    source_field = layer.find(EQUATION_USED.name)
    wanted = {*reader.fields.values(), *copied.values(), *filter(None, (plot_field, source_field))}
    species, plots, sources = Labels(), Labels(), Labels()
    table: dict[str, np.ndarray] = {}
    count, measured = 0, False
    for batch in layer.batches(wanted):
        trees = reader.measure(batch)
        values = {name: batch.numbers(found) for name, found in copied.items()}
        values["x"], values["y"] = batch.tops(frame)
        values.update(height=trees.height, crown_d=trees.crown_d, dbh=reader.diameters(batch))
        values["broadleaf"] = np.where(trees.group == "", np.nan, trees.group == BROADLEAF)
        if reader.has("species"):
            values["species"] = species.codes(trees.species.tolist())
        if plot_field:
            values["plot"] = plots.codes(batch.texts(plot_field))
        if source_field:
            sources.codes(filter(None, set(batch.columns[source_field])))
        for name, column in values.items():
            if name not in table and np.isfinite(column).any():
                table[name] = np.full(layer.count, np.nan)
            if name in table:
                table[name][count : count + len(batch)] = column
        count, measured = count + len(batch), measured or bool(np.isfinite(trees.dbh).any())
        job.advance(count / layer.count)
    _settle(table, layer.name)
    from_field = measured and layer.geometry != "polygon" and "edge" not in copied
    return TreeTable(layer.count, table, layer.name, species, plots, tuple(sorted(sources.names)), from_field)


def _settle(table: dict[str, np.ndarray], layer: str) -> None:
    for name in table.keys() & set(_COPIED):
        if (table[name] < 0).any() or np.isinf(table[name]).any():
            raise CrownwiseError(
                f"Field {name} of {layer} holds negative or endless values. Correct or empty them."
            )
        if name in _DEFAULTS:
            np.nan_to_num(table[name], copy=False, nan=_DEFAULTS[name])
