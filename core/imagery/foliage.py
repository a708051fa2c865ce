"""How much each cell of a photo looks like the sunlit foliage of a tree.

Colour rules out bare ground and roofs, texture rules out lawn, and light rules out shadow. Texture and
light are ratios, and the index is judged against the photo's own levels, so the exposure does not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.scene import Scene
from ..filters.smoothing import gaussian_reach, smooth
from ..filters.thresholds import index_threshold
from .indices import choose_index, compute_index

# In closed forest Otsu's rule parts one green from another, so its cut is held below these.
_SURELY_PLANTS = {"ndvi": 0.4, "excess_green": 0.12, "ngrdi": 0.08}
# The ramp of the index starts this far below the threshold, as a share of the way up to typical foliage.
_LEAD_IN = 0.65
# Gaussian scales in metres: of twigs, of the patch over which their contrast is averaged, and of a group of trees.
_TWIGS, _PATCH, _GROUP = 0.6, 1.0, 5.0
_SIGMAS = 2.0
# Texture is the mean contrast of a cell with its surroundings. Sensor noise alone gives about `_NOISE`.
_NOISE, _MAX_CONTRAST = 0.01, 0.1
_TEXTURE_OVER_MEDIAN, _TEXTURE_RANGE = 1.3, (0.04, 0.05)
_LIGHT_POWER, _MAX_LIGHT = 2.2, 1.6
# In one band, a bright class with less texture than this, and than the dark class, is open ground.
_SMOOTH_GROUND = 0.03
# Plants with less texture than this are still trees, in a soft photo, if they stand in crown-sized spots.
_BLURRED, _CROWN_RELIEF = 0.025, 0.3
_TINY = np.float32(1e-12)


@dataclass(frozen=True)
class FoliageLevels:
    """The index at the edge of a crown and well inside one, and the texture of a crown.

    `crown_index` lies below `threshold` where trees are darker than the ground. A texture of 0 is ignored.
    """

    index: str
    threshold: float
    crown_index: float
    crown_texture: float

    @classmethod
    def from_scenes(
        cls, scenes: Sequence[Scene], index: str, threshold: float | None = None
    ) -> FoliageLevels:
        """The levels of a photo, from samples of it. A mask plays no part, so it cannot change them."""
        index = choose_index(index, scenes[0].bands)
        indices = [compute_index(index, scene.bands) for scene in scenes]
        values = np.concatenate([each[scene.valid] for each, scene in zip(indices, scenes)])
        if threshold is None:
            threshold = min(index_threshold(index, values), _SURELY_PLANTS.get(index, np.inf))

        def typical(side: int) -> tuple[float, float]:
            masks = [scene.valid & (side * (each - threshold) > 0) for each, scene in zip(indices, scenes)]
            textures = np.concatenate([_texture(scene, mask)[mask] for scene, mask in zip(scenes, masks)])
            if not textures.size:
                return threshold, 0.0
            return float(np.median(values[side * (values - threshold) > 0])), float(np.median(textures))

        level, texture = typical(1)
        if index == "brightness" and values.min() >= 0:
            dark_level, dark_texture = typical(-1)
            if texture < min(_SMOOTH_GROUND, dark_texture):
                level, texture = dark_level, dark_texture
        if texture < _BLURRED and level != threshold:
            rises = [(each - threshold) / (level - threshold) for each in indices]
            if np.median(np.concatenate(list(map(_relief, scenes, rises)))) > _CROWN_RELIEF:
                return cls(index, threshold, level, 0.0)
        return cls(index, threshold, level, float(np.clip(_TEXTURE_OVER_MEDIAN * texture, *_TEXTURE_RANGE)))

    def likeness(self, scene: Scene) -> np.ndarray:
        """About 1 on crowns, higher on the sunlit tops of a closed canopy, and 0 off trees."""
        if self.crown_index == self.threshold:
            return np.zeros(scene.valid.shape, np.float32)
        rise = (compute_index(self.index, scene.bands) - self.threshold) / (self.crown_index - self.threshold)
        plants = scene.valid & (rise > 0)
        colour = np.clip((rise + _LEAD_IN) / (1 + _LEAD_IN), 0, 1)
        if self.crown_texture > _NOISE:
            colour *= np.clip((_texture(scene, plants) - _NOISE) / (self.crown_texture - _NOISE), 0, 1)
        return (colour * _light(scene, plants)).astype(np.float32, copy=False)


def foliage_reach(cell: float) -> float:
    """The metres around a cell that decide its likeness."""
    twigs, patch, group = (gaussian_reach(_cells(scale, cell), _SIGMAS) for scale in (_TWIGS, _PATCH, _GROUP))
    return cell * max(twigs + patch, group)


def _cells(metres: float, cell: float) -> float:
    return max(metres / cell, 1.0)


def _signal(scene: Scene) -> np.ndarray:
    """The band in which sunlit leaves are brightest."""
    name = next(name for name in ("nir", "green", *scene.bands) if name in scene.bands)
    return np.maximum(scene.bands[name], 0)


def _mean_over(plants: np.ndarray, values: np.ndarray, scene: Scene, metres: float) -> tuple[np.ndarray, ...]:
    """The local mean of `values` on the plants, and the share of the cells that are plants."""
    total, share = (
        smooth(each, scene.valid, _cells(metres, scene.cell), _SIGMAS) for each in (values * plants, plants)
    )
    return total / (share + _TINY), share


def _texture(scene: Scene, plants: np.ndarray) -> np.ndarray:
    """Measured among plants only, since the edge of a lawn would otherwise count as rough."""
    signal = _signal(scene)
    around = _mean_over(plants, signal, scene, _TWIGS)[0]
    contrast = np.minimum(abs(signal - around) / (around + _TINY), np.float32(_MAX_CONTRAST))
    return _mean_over(plants, contrast, scene, _PATCH)[0]


def _relief(scene: Scene, rise: np.ndarray) -> np.ndarray:
    """For each cell of a plant, how far its index stands above that of its wider surroundings."""
    near, wide = (smooth(rise, scene.valid, _cells(scale, scene.cell), _SIGMAS) for scale in (_TWIGS, _GROUP))
    return (near - wide)[scene.valid & (rise > 0)]


def _light(scene: Scene, plants: np.ndarray) -> np.ndarray:
    """Brightness against the plants around. It counts where they close up, and colour cannot part them."""
    signal = _signal(scene)
    around, closure = _mean_over(plants, signal, scene, _GROUP)
    return np.minimum(signal / (around + _TINY), np.float32(_MAX_LIGHT)) ** (_LIGHT_POWER * closure**2)
