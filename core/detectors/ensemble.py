"""Several models of one detector whose counts are averaged, while the map shows the first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..crowns.measuring import to_trees
from ..data.fields import STEMS_FIELD, Field
from ..data.scene import Detection, Scene
from ..io.source import Source
from ..runtime.job import Job
from .method import Method

# A tree of another member counts towards the nearest mapped tree within this many cells.
_REACH_CELLS = 40


class Ensemble(Method[Any, Scene]):
    """Each mapped tree's `stems` is its share of all members' trees, so a stand's sum is their mean count."""

    def __init__(self, members: Sequence[Method], min_height: float = 0.0) -> None:
        first = members[0]
        super().__init__(first.detector, first.kind, first.settings, first.learned)
        self.members, self.min_height = members, min_height

    def cell_for(self, native: float) -> float:
        return self.members[0].cell_for(native)

    def adapted(self, source: Source, job: Job) -> Ensemble:
        return Ensemble([member.adapted(source, job) for member in self.members], self.min_height)

    @property
    def extra_fields(self) -> Sequence[Field]:
        return (*self.members[0].extra_fields, STEMS_FIELD)

    @property
    def has_cell_outlines(self) -> bool:
        return self.members[0].has_cell_outlines

    @property
    def mask_shows_crowns(self) -> bool:
        return self.members[0].mask_shows_crowns

    def margin(self, cell: float) -> float:
        return max(member.margin(cell) for member in self.members) + 2 * _REACH_CELLS * cell

    def prepare(self, scene: Scene) -> Scene:
        return scene

    def detect(self, scene: Scene, crowns: bool = True) -> Detection:
        from scipy.spatial import cKDTree

        first, kept = self._trees(self.members[0], scene, crowns)
        votes = np.ones(len(first.rows))
        if len(kept):
            mapped = cKDTree(np.column_stack([first.rows[kept], first.cols[kept]]))
            for member in self.members[1:]:
                # On a photo with heights, it is the crown that tells whether a tree is tall enough.
                other, which = self._trees(member, scene, bool(scene.bands) and scene.peaks is not None)
                # The nudge settles ties between equally near trees alike in every tile.
                tops = np.column_stack([other.rows[which] + 1.3e-3, other.cols[which] + 0.7e-4])
                nearest = mapped.query(tops, distance_upper_bound=_REACH_CELLS)[1]
                votes[kept] += np.bincount(nearest, minlength=len(kept) + 1)[:-1]
        return replace(first, columns={**first.columns, STEMS_FIELD.name: votes / len(self.members)})

    def _trees(self, member: Method, scene: Scene, crowns: bool) -> tuple[Detection, np.ndarray]:
        found = member.detect(member.prepare(scene), crowns)
        # Tops on the rim are not mapped, but they keep their own votes from going to a neighbour.
        return found, to_trees(found, scene, self.min_height, keep_rim=True)[1]
