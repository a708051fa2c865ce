"""The height network as a method: it needs no training, and sizes each crown for itself."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...crowns.treetops import apex_offsets
from ...data.scene import Detection, Scene
from ...filters.smoothing import dilation
from ...io.source import Source
from ...ml.logistic import Logistic
from ...ml.network.shipped import read_arrays
from ...ml.network.slim_unet import SlimUNet
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..local_maxima.declaration import LOCAL_MAXIMA, settings_for_crowns
from ..method import Method
from . import inputs
from .centres import CENTRE_REACH, TOP_REACH, Centres, find_centres
from .crowns import CROWN_REACH, draw_crowns
from .declaration import HeightNetworkSettings
from .outputs import CellOutputs

# Biomass models record the method and not its weights, so other weights need another name for the method.
WEIGHTS = Path(__file__).with_name("heights-1.npz")

# From the logs of a peak and of its crown's radius in cells, to the probability of a true tree.
_CALIBRATION = Logistic(1.5, np.array([3.0, 0.25]))
# Resampling blurs, so cells of nearly the network's size are kept.
_NEAR_ENOUGH = (0.9, 1.25)
# Cells over this many metres blend crowns under this many working cells wide, and widen each by its rim. So the
# network looks closer at those, and gives them less room.
_COARSE, _BLENDED, _COARSE_ZOOM, _COARSE_SPREAD = 0.8, 15.0, 0.84, 0.9
# The smaller cells in metres, each of which must be under this share of the last.
_FINER_CELLS, _WORTH_A_STEP = (0.25, 0.125), 0.8
_SAMPLES, _SAMPLE_CELLS = 9, 128
# Crowns under this many cells wide call for smaller cells.
_NARROW = 6.5
_MOST, _CLEAR_PEAK = 0.6, 0.3
# In metres. The network was not taught what lower things are.
_LOWEST_BUILDING = 1.5
# Two logits, and the cells around them that they speak for.
_SURELY_BUILT, _LIKELY_CENTRE, _BUILT_REACH = 3.0, -1.2, 12


class Candidates(NamedTuple):
    """All possible trees of a scene, and the cells that are part of a building."""

    scene: Scene
    centres: Centres
    built: np.ndarray


class HeightNetwork(Method[HeightNetworkSettings, Candidates]):
    cost = 25.0

    def cell_for(self, native: float) -> float:
        s = self.settings
        if s.working_cell:
            return s.working_cell
        finest = min(inputs.CELL, s.crown_size / 6) if s.crown_size else inputs.CELL
        if _NEAR_ENOUGH[0] <= native / finest <= _NEAR_ENOUGH[1]:
            return native
        return max(finest, native / 2)

    def adapted(self, source: Source, job: Job) -> HeightNetwork:
        """Where crowns are narrow throughout, it allows for coarse cells, and makes use of fine ones."""
        if self.settings.working_cell or self.settings.crown_size:
            return self
        cell = usual = self.cell_for(source.grid.cell)
        if source.grid.cell > _COARSE and self._is_mostly_under(_BLENDED, source.at(cell), job):
            spread = max(_COARSE_SPREAD * self.settings.crown_spread, 0.5)
            return self.with_params(working_cell=round(_COARSE_ZOOM * cell, 2), crown_spread=spread)
        for finer in (max(each, source.grid.cell) for each in _FINER_CELLS):
            if finer > _WORTH_A_STEP * cell or not self._is_mostly_under(_NARROW, source.at(cell), job):
                break
            cell = finer
        return self if cell == usual else self.with_params(working_cell=cell)

    def _is_mostly_under(self, width: float, source: Source, job: Job) -> bool:
        """Whether most of the canopy in some samples is of crowns under this many cells wide."""
        scenes = source.sample_scenes(_SAMPLES, _SAMPLE_CELLS * source.grid.cell)
        found = [each.centres for each in run_tasks(self.prepare, scenes, job.local().part(0, 0))]
        widths = np.concatenate([np.zeros(0), *(2 * each.radius[each.peak > _CLEAR_PEAK] for each in found)])
        return bool(np.sum(widths[widths < width] ** 2) > _MOST * np.sum(widths**2))

    def unused_settings(self, source: Source) -> dict[str, tuple[str, ...]]:
        return {"With CROWN_SIZE": ("min_probability", "crown_spread")} if self.settings.crown_size else {}

    def margin(self, cell: float) -> float:
        outputs = cell * (SlimUNet.reach + inputs.REACH)
        if self.settings.crown_size:
            return outputs + cell * _BUILT_REACH + self._windows().margin(cell)
        # A crown ends at a neighbour's, whose top lies off its centre.
        return outputs + cell * (2 * CROWN_REACH + TOP_REACH + CENTRE_REACH)

    def prepare(self, scene: Scene) -> Candidates:
        outputs = CellOutputs.predict(
            shipped_network(), scene, scene.canopy * np.float32(inputs.CELL / scene.cell)
        )
        heat, built = outputs.logits()
        built = _buildings(heat, built) & (scene.canopy >= _LOWEST_BUILDING)
        if built.any():
            scene = replace(scene, heights=np.where(built, np.float32(0), scene.canopy))
        return Candidates(scene, find_centres(outputs, heat, scene), built)

    def detect(self, prepared: Candidates, crowns: bool = True) -> Detection:
        (scene, centres, built), s = prepared, self.settings
        if s.crown_size:
            return replace(self._windows().detect((scene, scene.canopy), crowns), built=built)
        tall = scene.allowed & (scene.canopy >= s.min_height) & (scene.canopy > 0)
        centres = centres.take((probability(centres) >= s.min_probability) & tall[centres.rows, centres.cols])
        labels = draw_crowns(centres, scene.canopy, tall, s.crown_spread) if crowns else None
        offsets = apex_offsets(scene.canopy, centres[:2], centres[:2])
        return Detection(
            centres.rows, centres.cols, probability(centres), labels, offsets=offsets, built=built
        )

    def _windows(self) -> Method:
        """Local maxima at the scale of CROWN_SIZE."""
        scale = settings_for_crowns("chm", self.settings.crown_size or 0)
        return LOCAL_MAXIMA.method("chm", {**scale, "min_height": self.settings.min_height})


def _buildings(heat: np.ndarray, built: np.ndarray) -> np.ndarray:
    """A smooth crown looks a little like a roof, and one that was cut off level even more. But it has a centre."""
    likely, sure = built > 0, built > _SURELY_BUILT
    if not sure.any():
        return sure
    return likely & dilation(sure, _BUILT_REACH) & ~dilation(likely & (heat > _LIKELY_CENTRE), _BUILT_REACH)


def shipped_network() -> SlimUNet:
    return SlimUNet.from_arrays(read_arrays(WEIGHTS))


def probability(centres: Centres) -> np.ndarray:
    """That each is a true tree."""
    return _CALIBRATION.probability(np.log(np.column_stack([centres.peak, centres.radius])))
