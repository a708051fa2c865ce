"""Random crops of the labelled photos, as other cameras, flights and days would have taken them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ...core.detectors.heatmaps import HEATMAP
from ...core.detectors.photo_network.inputs import Stretch, usual_cell
from ...core.detectors.photo_network.targets import COVER, draw_targets
from ...core.io.bands import COLOURS, VISIBLE
from .photos import CROWN, OPEN, Photo

# The spread of the log of the zoom, and its limits.
_ZOOM, _ZOOM_LIMITS = 0.27, (-0.6, 0.6)
_SHARE_ON_TREES = 0.6


class Site(NamedTuple):
    """`share` is its part in training. Sizes that were guessed, and `rough` labels, count for less."""

    photos: Sequence[Photo]
    share: float
    size_weight: float = 1.0
    rough: bool = False


class Batch(NamedTuple):
    images: np.ndarray
    valid: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    rough: np.ndarray


def sample_batch(sites: Sequence[Site], count: int, side: int, rng: np.random.Generator) -> Batch:
    # Small plots go mostly into small crops, of which they leave less empty.
    filled = [min(site.photos[0].valid.shape[0] * site.photos[0].pixel / (0.2 * side), 1) for site in sites]
    shares = np.array([site.share for site in sites]) * np.square(filled)
    chosen = rng.choice(len(sites), count, p=shares / shares.sum())
    return Batch(*map(np.stack, zip(*(_crop(sites[i], side, rng) for i in chosen))))


def _crop(site: Site, side: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    # Large plots, and those with many trees, have more to teach.
    worth = np.sqrt([len(photo.trees) + 5 for photo in site.photos])
    photo = site.photos[rng.choice(len(worth), p=worth / worth.sum())]
    pixel = photo.pixel
    if rng.random() < 0.22:
        pixel = math.exp(rng.uniform(math.log(max(pixel, 0.25)), 0))
    cell = usual_cell(pixel) * math.exp(np.clip(rng.normal(0, _ZOOM), *_ZOOM_LIMITS))
    layers, trees = _view(photo, side, cell / photo.pixel, max(pixel, cell) / photo.pixel, rng)
    valid, crown, open_ground = layers[-3] > 0.5, layers[-2], layers[-1]
    known = crown + open_ground
    cover = np.where(known > 0.5, crown / np.maximum(known, 0.5), np.nan)
    targets, weights = draw_targets(trees, valid, cover, site.size_weight)
    if site.rough:
        # Many trees have no box, so the lack of one says little.
        weights[..., HEATMAP] *= 0.6
        weights[..., COVER] *= np.where(targets[..., COVER] > 0.5, 0.3, 0.03)
    bands = layers[:-3] / np.maximum(layers[-3], 1e-3)
    sample = photo.bands[:, ::5, ::5][:, photo.valid[::5, ::5]][:, :8000].astype(np.float32) / 255
    return _develop(bands, sample, valid, rng), valid, targets, weights, np.array(site.rough)


def _view(
    photo: Photo, side: int, zoom: float, blur: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The bands, validity, crown and open ground of a turned crop, and its trees.

    A cell of the crop is `zoom` pixels wide, and shows no detail finer than `blur` pixels.
    """
    shape = np.array(photo.valid.shape)
    centre = rng.uniform(0, shape)
    if len(photo.trees) and rng.random() < _SHARE_ON_TREES:
        centre = rng.choice(photo.trees)[:2] + rng.uniform(-0.35, 0.35, 2) * side * zoom
    inset = np.minimum(0.47 * side * zoom, shape / 2 - 2 * zoom)
    centre = np.clip(centre, inset, shape - inset)
    angle = rng.integers(4) * math.pi / 2 + (rng.uniform(0, math.pi / 2) if rng.random() < 0.3 else 0)
    rotation = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    affine = zoom * rotation * (rng.lognormal(0, 0.06, 2) * (1, rng.choice([-1, 1])))

    reach = abs(affine).sum(axis=1) * side / 2 + 2 * blur
    low, high = np.maximum(centre - reach, 0).astype(int), np.minimum(centre + reach, shape).astype(int)
    window = (slice(low[0], high[0]), slice(low[1], high[1]))
    valid, cover = photo.valid[window], photo.cover[window]
    layers = np.concatenate(
        [photo.bands[:, window[0], window[1]] / np.float32(255), [valid, cover == CROWN, cover == OPEN]]
    )
    source = torch.from_numpy(layers * valid)[None]
    if blur > 1.2:
        size = tuple(np.maximum(np.rint((high - low) / blur * rng.uniform(1, 1.25)), 2).astype(int).tolist())
        source = functional.interpolate(source, size, mode="bilinear", antialias=True)
    steps = np.moveaxis(np.indices((side, side)), 0, -1) + 0.5 - side / 2
    places = 2 * (steps @ affine.T + centre - low) / (high - low) - 1
    grid = torch.from_numpy(places[None, ..., ::-1].astype(np.float32))
    crop = functional.grid_sample(
        source, grid, "bilinear" if rng.random() < 0.6 else "bicubic", align_corners=False
    )

    inverse = np.linalg.inv(affine)
    centres = (photo.trees[:, :2] - centre) @ inverse.T + side / 2
    return crop[0].numpy().clip(0, 1), np.hstack([centres, np.sqrt(photo.trees[:, 2:] ** 2 @ inverse.T**2)])


def _develop(
    bands: np.ndarray, sample: np.ndarray, valid: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The network's input, in another light and from another sensor. `sample` is of the whole photo."""
    cells = valid.size
    both = _other_sensor(np.hstack([bands.reshape(len(bands), -1), sample]), cells, rng)
    stretch = Stretch.from_values({name: band[cells:] for name, band in both.items()})
    # A mosaic is stretched as a whole, so a part of it may be dark, hazy or tinted.
    light = _light(len(both), rng)
    if rng.random() < 0.12:
        seam = np.tensordot(rng.normal(size=2), np.indices(valid.shape) - rng.uniform(0, len(valid)), 1) > 0
        light = np.where(seam, light, _light(len(both), rng))
    noise = 0.035 * rng.random() ** 3
    planes = {}
    for (name, band), gain, haze in zip(both.items(), *light):
        low, high = stretch.levels[name]
        grain = noise * rng.standard_normal(valid.shape, np.float32)
        planes[name] = low + (band[:cells].reshape(valid.shape) - low) * gain + (high - low) * (haze + grain)
    return stretch.apply(planes, valid)


def _light(bands: int, rng: np.random.Generator) -> np.ndarray:
    """The gain and the haze of each band."""
    strength = rng.choice([0.4, 1.0])
    gain = np.exp(strength * (rng.normal(-0.15, 0.3) + rng.normal(0, 0.1, bands)))
    haze = rng.uniform(0, 1) * (1 - gain.mean()) + strength * (
        rng.normal(0, 0.04) + rng.normal(0, 0.04, bands)
    )
    return np.array([gain, haze], np.float32)[..., None, None]


def _other_sensor(bands: np.ndarray, cells: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The (band, cell) values by colour, with other tones and perhaps other bands."""
    if len(bands) == 3 and rng.random() < 0.2:
        # Made up, so that near-infrared does not come to mean a town.
        greenness = (2 * bands[1] - bands[0] - bands[2]) / (bands.sum(axis=0) + 0.05)
        bands = np.vstack([bands, bands[1] * np.clip(1.05 + rng.uniform(2, 5) * greenness, 0.7, 2.2)])
    grey = bands[:3].mean(axis=0)
    mixing = np.eye(3) * rng.lognormal(0, 0.3) + rng.normal(0, 0.18, (3, 3))
    bands[:3] = grey + mixing.astype(np.float32) @ (bands[:3] - grey)
    bands = np.maximum(bands, 0) ** np.float32(rng.lognormal(0, 0.22))
    bands *= rng.lognormal(0, 0.08, (len(bands), 1)).astype(np.float32)
    if rng.random() < 0.12:
        levels = np.linspace(0, 1, 17)
        bands[:3] = [np.interp(band, np.quantile(band[cells:], levels), levels) for band in bands[:3]]
    named, pick = dict(zip(COLOURS, bands)), rng.random()
    if pick < 0.04:
        return {"grey": bands[:3].mean(axis=0)}
    if len(bands) == 3 or pick < 0.28:
        return {name: named[name] for name in VISIBLE}
    if pick < 0.38:
        return {name: named[name] for name in ("red", "green", "nir")}
    if pick < 0.42:
        # Colour-infrared that passes for an ordinary photo.
        return dict(zip(VISIBLE, (named[name] for name in ("nir", "red", "green"))))
    return named
