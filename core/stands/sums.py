"""Plain sums and means of the trees in each stand."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from ..allometry.species_table import basal_area
from ..data.fields import VOLUME
from ..metrics.plots.cells import Members
from ..metrics.plots.samples import RankedHeights
from ..metrics.plots.tree_table import TreeTable
from ..runtime.arithmetic import ratio
from ..runtime.job import Job

# The figures that grow with the number of trees, which a correction for missed trees multiplies.
SUMS = ("trees_ha", "agb_t_ha", "carb_t_ha", "basal_m2ha", "vol_m3_ha")
_MOST_SPECIES = 12


@dataclass(frozen=True)
class Tallies:
    """Each of `members` counts for its `weight`, on the `hectares` of its stand that have data."""

    trees: TreeTable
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
        """Columns of the stand layer. What no tree of the layer knows is NaN, or is left out if optional."""
        height, trees = self.column("height"), self.trees
        tall = np.isfinite(height)
        ranked = RankedHeights(self.members.owner[tall], height[tall], self.weight[tall], len(self.hectares))
        # Where only some heights were measured, they speak for their share of the area.
        measured_hectares = self.hectares * ratio(self.sum(tall), self.sum(1.0), 0.0)
        # Crowns lie side by side however many stems each stands for, unless they are a sample from the field.
        cover = (
            self if trees.from_field else Tallies(trees, self.members, (self.weight > 0) * 1.0, self.hectares)
        )
        figures = {
            "trees_ha": ratio(self.sum(1.0), self.hectares),
            "cover_pct": np.minimum(cover._of("crown_d", np.pi / 4 * self.column("crown_d") ** 2) / 100, 100),
            "h_mean_m": self.mean(height),
            "h_top_m": ranked.top(measured_hectares),
            "agb_t_ha": self._of("agb_kg", self.column("agb_kg") / 1000),
            "carb_t_ha": self._of("carbon_kg", self.column("carbon_kg") / 1000),
        }
        if trees.knows("dbh"):
            figures["basal_m2ha"] = self.per_hectare(basal_area(self.column("dbh")))
        if trees.knows(VOLUME.name):
            figures["vol_m3_ha"] = self.per_hectare(self.column(VOLUME.name))
        for name in filter(trees.knows, ("agb_kg", VOLUME.name)):
            if unknown := int(np.isnan(self.column(name)).sum()):
                job.warn(f"{unknown:,} trees have no {name}, and each is given the mean of its stand.")
        return figures

    def composition(self) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """Shares in percent of basal area, or else of stems; and the species that each share's field is for."""
        size = basal_area(self.column("dbh")) if self.trees.knows("dbh") else np.ones(len(self.weight))
        size = np.where(np.isnan(size), self.mean(size)[self.members.owner], size)
        size, columns = np.nan_to_num(size, nan=1.0), {}
        labels: dict[str, str] = {}
        if self.trees.knows("broadleaf"):
            group = self.column("broadleaf")
            columns["conif_pct"] = 100 * ratio(self.sum(size * (group == 0)), self.sum(size * (group >= 0)))
        names = self.trees.species.names
        if not names:
            return columns, labels
        species = np.nan_to_num(self.column("species"), nan=-1).astype(np.int64)
        overall = np.bincount(species + 1, size * self.weight, len(names) + 1)[1:]
        whole, most = self.sum(size), np.zeros(len(self.hectares))
        main, rest = np.full(len(whole), None, object), whole.copy()
        for rank, code in enumerate(np.argsort(-overall, kind="stable")[: np.count_nonzero(overall)]):
            amount = self.sum(size * (species == code))
            main[amount > most], most = names[code], np.maximum(amount, most)
            if rank < _MOST_SPECIES:
                field = _share_field(names[code], {*labels, "sp_other"})
                labels[field], columns[field], rest = names[code], 100 * ratio(amount, whole), rest - amount
        if (rest > 1e-9 * whole).any():
            labels["sp_other"], columns["sp_other"] = (
                "Other or unknown",
                100 * ratio(np.maximum(rest, 0), whole),
            )
        return {**columns, "main_sp": main}, labels

    def _of(self, column: str, values: np.ndarray) -> np.ndarray:
        known = self.trees.knows(column) or not len(self.trees)
        return self.per_hectare(values) if known else np.full(len(self.hectares), np.nan)


def correction_factor(omission_pct: np.ndarray, commission_pct: np.ndarray) -> np.ndarray:
    """Ayrey's correction of a sum over detected trees. Both rates are shares of the trees in the field."""
    return np.maximum(1 + (omission_pct - commission_pct) / 100, 0)


def _share_field(species: str, taken: set[str]) -> str:
    """A name of ten letters at most, such as sp_pic_abi."""
    letters = unicodedata.normalize("NFKD", species).encode("ascii", "ignore").decode().lower()
    words = re.findall(r"[a-z0-9]+", letters) or ["x"]
    name = "sp_" + (words[0][:7] if len(words) == 1 else f"{words[0][:3]}_{words[1][:3]}")
    return next(n for n in (name, *(f"{name[:8]}{i}" for i in range(2, 99))) if n not in taken)
