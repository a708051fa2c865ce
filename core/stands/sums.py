"""Plain sums and means of the trees in each stand."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from ..data.labels import encode_labels
from ..data.quantities import BIOMASS, STEMS, SUMMED, VOLUME, basal_area
from ..data.trees import Trees
from ..metrics.plots.cells import Members
from ..metrics.plots.plot_metrics import RankedHeights
from ..runtime.arithmetic import ratio
from ..runtime.job import Job

_MAX_SPECIES = 12


@dataclass(frozen=True)
class StandSums:
    """Each of `members` counts for its `weight`, on the `hectares` of its stand that have data."""

    trees: Trees
    members: Members
    weight: np.ndarray
    hectares: np.ndarray

    def column(self, name: str) -> np.ndarray:
        return self.trees[name][self.members.point]

    def sum(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self.members.owner, self.weight * values, len(self.hectares))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return ratio(self.sum(np.nan_to_num(values)), self.sum(np.isfinite(values)))

    def per_hectare(self, values: np.ndarray) -> np.ndarray:
        """A tree whose value is unknown takes the mean of its stand, so that it does not pass for nothing."""
        stems = self.sum(1.0)
        return ratio(np.where(stems > 0, stems * self.mean(values), 0), self.hectares)

    def figures(self, job: Job) -> dict[str, np.ndarray]:
        """Columns of the stand layer. What no tree knows is left out."""
        height, trees = self.column("height_m"), self.trees
        measured = np.isfinite(height)
        stand, weight = self.members.owner[measured], self.weight[measured]
        ranked = RankedHeights(stand, height[measured], weight, len(self.hectares))
        # Where only some heights were measured, they speak for their share of the area.
        measured_hectares = self.hectares * ratio(self.sum(measured), self.sum(1.0), 0.0)
        figures = {
            "detected": np.bincount(self.members.owner, minlength=len(self.hectares)),
            STEMS.field: ratio(self.sum(1.0), self.hectares),
            "h_mean_m": self.mean(height),
            "h_top_m": ranked.top(measured_hectares),
        }
        if trees.knows("crown_d_m") or not len(trees):
            # Crowns lie side by side however many stems each stands for, unless they are a sample from the field.
            crowns = self if trees.origin.from_field else replace(self, weight=(self.weight > 0) * 1.0)
            areas = np.pi / 4 * self.column("crown_d_m") ** 2
            figures["cover_pct"] = np.minimum(crowns.per_hectare(areas) / 100, 100)
        for quantity in SUMMED:
            if quantity.tree_column and (trees.knows(quantity.tree_column) or not len(trees)):
                values = quantity.per_tree(self.column(quantity.tree_column))
                figures[quantity.field] = self.per_hectare(values)
        # A tree that has no biomass has no volume either, which needs no second warning.
        unreported = np.ones(len(self.weight), bool)
        for name in filter(trees.knows, (BIOMASS.tree_column, VOLUME.tree_column)):
            lacking = np.isnan(self.column(name))
            unknown, unreported = int(np.sum(lacking & unreported)), ~lacking
            if unknown:
                job.warn(f"{unknown:,} trees have no {name}, and each is given the mean of its stand.")
        return figures

    def composition(self) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """Shares in percent of basal area, or else of stems; and the species that each share's field is for."""
        size = basal_area(self.column("dbh_cm")) if self.trees.knows("dbh_cm") else np.ones(len(self.weight))
        size = np.where(np.isnan(size), self.mean(size)[self.members.owner], size)
        size, columns = np.nan_to_num(size, nan=1.0), {}
        labels: dict[str, str] = {}
        if self.trees.knows("broadleaf"):
            group = self.column("broadleaf")
            columns["conif_pct"] = 100 * ratio(self.sum(size * (group == 0)), self.sum(size * (group >= 0)))
        codes, names = encode_labels(self.trees.columns.get("species", ()))
        if not names:
            return columns, labels
        species = np.array(codes)[self.members.point]
        overall = np.bincount(species + 1, size * self.weight, len(names) + 1)[1:]
        whole, largest = self.sum(size), np.zeros(len(self.hectares))
        main, rest = np.full(len(whole), None, object), whole.copy()
        for rank, code in enumerate(np.argsort(-overall, kind="stable")[: np.count_nonzero(overall)]):
            amount = self.sum(size * (species == code))
            main[amount > largest], largest = names[code], np.maximum(amount, largest)
            if rank < _MAX_SPECIES:
                field = _share_field(names[code], {*labels, "sp_other"})
                labels[field], columns[field], rest = names[code], 100 * ratio(amount, whole), rest - amount
        if (rest > 1e-9 * whole).any():
            labels["sp_other"] = "Other or unknown"
            columns["sp_other"] = 100 * ratio(np.maximum(rest, 0), whole)
        return {**columns, "main_sp": main}, labels


def _share_field(species: str, taken: set[str]) -> str:
    """A name of ten letters at most, such as sp_pic_abi."""
    letters = unicodedata.normalize("NFKD", species).encode("ascii", "ignore").decode().lower()
    words = re.findall(r"[a-z0-9]+", letters) or ["x"]
    name = "sp_" + (words[0][:7] if len(words) == 1 else f"{words[0][:3]}_{words[1][:3]}")
    return next(n for n in (name, *(f"{name[:8]}{i}" for i in range(2, 99))) if n not in taken)
