"""Renders a synthetic crown under sun and sky as a sensor sees it, either permeable or opaque."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ....runtime.jit import kernel
from .crown_model import Envelope, FoliageShell
from .views import Direction

_SKY_BEAMS = 109
# The lattice distance that the equal-area projection lifts onto the horizon.
_HORIZON = 5.48
# Keeps the rim of an opaque crown finite.
_MIN_VIEW_COSINE = 0.02


class Light(NamedTuple):
    """`diffuse` is the sky's share of the light on level ground."""

    sun: Direction
    diffuse: float = 0.1

    def beams(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors towards each source, the sun first, and strengths that light level ground with 1."""
        sun, sky = self.sun.vector, sky_vectors()
        strengths = np.full(1 + len(sky), self.diffuse / sky[:, 0].sum())
        strengths[0] = (1 - self.diffuse) / sun[0]
        return np.vstack([sun, sky]), strengths


@functools.cache
def sky_vectors() -> np.ndarray:
    """Directions spread evenly over the sky: a hexagonal lattice lifted onto the hemisphere."""
    i, j = np.mgrid[-7:8, -7:8].reshape(2, -1)
    east, north = i + j / 2, j * math.sqrt(3) / 2
    distance = np.hypot(east, north)
    nearest = np.argsort(distance, kind="stable")[:_SKY_BEAMS]
    zenith = np.degrees(2 * np.arcsin(distance[nearest] / (_HORIZON * math.sqrt(2))))
    azimuth = np.degrees(np.arctan2(east, north))[nearest]
    return np.array([Direction(*angles).vector for angles in zip(zenith, azimuth)])


class Rendering(NamedTuple):
    """Square arrays with the apex in the middle. Beyond `mask`, `values` holds the background."""

    values: np.ndarray
    mask: np.ndarray
    lit: np.ndarray


class Ray(NamedTuple):
    """The voxels met on the way from a voxel's centre, itself first, and the length in each in voxels."""

    steps: np.ndarray
    lengths: np.ndarray


def trace(vector: np.ndarray, length: float) -> Ray:
    """Every ray through a voxel's centre meets the same pattern of voxels, so one trace serves all."""
    faces = np.arange(math.ceil(length) + 1) + 0.5
    crossings = np.concatenate([faces / abs(part) for part in vector if abs(part) > 1e-9])
    crossings = np.unique(crossings.round(9))
    edges = np.concatenate([-crossings[:1], crossings[crossings <= length + 2]])
    return Ray(np.rint(np.outer(edges[:-1] + edges[1:], vector / 2)).astype(np.int64), np.diff(edges))


class VoxelCrown:
    """An envelope cut into voxels (layer, row, column) of side `cell`, and seen from `view`.

    `reach` is the number of pixels from the apex to each side of its renderings.
    """

    def __init__(self, envelope: Envelope, cell: float, view: Direction, reach: int) -> None:
        self.envelope, self.cell, self.view, self.reach = envelope, cell, view, reach
        self._half = half = int(envelope.radius / cell + 1e-9)
        rows, cols = np.mgrid[-half : half + 1, -half : half + 1]
        # A solid of revolution is worked out once for each ring of columns at one distance from its axis.
        squares, ring = np.unique(rows**2 + cols**2, return_inverse=True)
        self._ring, self._r = ring.reshape(rows.shape), np.sqrt(squares) * cell
        self._z = np.arange(int(envelope.height / cell + 1e-9) + 1) * cell
        self._widths = envelope.radius_at(self._z) + 1e-9
        self._inside = self._r <= self._widths[:, None]
        # The row and column, from the apex, at which the centre of each layer appears.
        self._shifts = np.outer(envelope.height - self._z, view.vector[1:] / view.vector[0]) / cell
        self._top = _top_layers(self._shifts, self._widths / cell, reach)
        self.mask = self._top >= 0

    @staticmethod
    def min_reach(envelope: Envelope, cell: float, view: Direction) -> int:
        """The smallest `reach` that holds the whole crown."""
        lean = envelope.height * math.tan(math.radians(view.zenith))
        return int((envelope.radius + lean) / cell + 1e-9)

    def permeable(self, foliage: FoliageShell, light: Light) -> Rendering:
        """Single, isotropic scattering in the foliage, with the background showing through."""
        opacity = self.opacity(foliage)
        vectors, strengths = light.beams()
        sun = trace(vectors[0], self._span)
        voxels = np.ascontiguousarray(np.argwhere(opacity > 0))
        flux = self._skylight(opacity) * strengths[1]
        intercepted = _transmitted(opacity, voxels, *sun) * -np.expm1(-opacity[opacity > 0] * sun.lengths[0])
        flux[opacity > 0] += strengths[0] * intercepted
        values, transmittance = _gather(opacity, flux, self._shifts, self._top, 1 / self.view.vector[0])
        showing_through = foliage.background * values[self.mask].mean() * transmittance
        return self._rendering(values + showing_through, foliage, light)

    def opaque(self, foliage: FoliageShell, light: Light) -> Rendering:
        """Minnaert reflection from the envelope."""
        vectors, strengths = light.beams()
        k, values = foliage.minnaert, np.zeros(self.mask.shape)
        incoming = np.maximum(self._normals @ vectors.T, 0) ** k @ strengths
        outgoing = self._normals @ self.view.vector
        facing = np.where(outgoing >= 0, np.maximum(outgoing, _MIN_VIEW_COSINE) ** (k - 1), 0)
        values[self.mask] = (k + 1) / (2 * np.pi) * incoming * facing
        return self._rendering(values, foliage, light)

    def opacity(self, foliage: FoliageShell) -> np.ndarray:
        """The optical depth of one side of each voxel."""
        by_ring = np.where(self._inside, foliage.density_at(self._nearest[0]) * self.cell, 0)
        return np.ascontiguousarray(by_ring[:, self._ring])

    def _rendering(self, values: np.ndarray, foliage: FoliageShell, light: Light) -> Rendering:
        lit = np.zeros_like(self.mask)
        lit[self.mask] = self._normals @ light.sun.vector > 0
        values[~self.mask] = foliage.background * values[self.mask].mean()
        return Rendering(values, self.mask, lit)

    @property
    def _span(self) -> int:
        return math.ceil(math.hypot(len(self._z), *self._ring.shape))

    def _skylight(self, opacity: np.ndarray) -> np.ndarray:
        """What each voxel intercepts of sky beams of unit strength.

        An even sky lights all sides alike, so its beams are followed to one half-plane of voxels only.
        """
        layers, columns = np.mgrid[: len(self._z), self._half : 2 * self._half + 1].reshape(2, -1)
        voxels = np.column_stack([layers, np.full_like(layers, self._half), columns])
        rays = _sky_rays(1 << self._span.bit_length())
        arriving = np.sum([_transmitted(opacity, voxels, *ray) for ray in rays], axis=0)
        column = np.minimum(np.rint(self._r / self.cell).astype(int), self._half)[self._ring]
        crossing = np.mean([ray.lengths[0] for ray in rays])
        intercepted = -np.expm1(-opacity * crossing)
        return np.ascontiguousarray(arriving.reshape(len(self._z), -1)[:, column] * intercepted)

    @functools.cached_property
    def _nearest(self) -> tuple[np.ndarray, np.ndarray]:
        return _nearest_on_profile(self._r, self._z, self._inside, *self.envelope.profile())

    @functools.cached_property
    def _normals(self) -> np.ndarray:
        """For each pixel of the mask, the normal at the envelope point nearest the voxel that it shows."""
        layer = self._top[self.mask]
        south, east = (np.argwhere(self.mask) - self.reach - self._shifts[layer]).T
        r = np.hypot(south, east)
        point = self._nearest[1][layer, np.searchsorted(self._r, r * self.cell + 1e-12, "right") - 1]
        outward, upward = (part[point] for part in self.envelope.normals(*self.envelope.profile()))
        outward = outward / np.maximum(r, 0.5)
        return np.column_stack([upward, outward * south, outward * east])


@functools.cache
def _sky_rays(length: int) -> list[Ray]:
    return [trace(vector, length) for vector in sky_vectors()]


@kernel
def _nearest_on_profile(
    r: np.ndarray, z: np.ndarray, inside: np.ndarray, profile_r: np.ndarray, profile_z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each layer and ring within the crown, the distance to the nearest profile point, and its index."""
    distance, index = np.zeros(inside.shape), np.zeros(inside.shape, np.int64)
    for layer in range(len(z)):
        for ring in range(len(r)):
            if inside[layer, ring]:
                min_square = np.inf
                for i in range(len(profile_r)):
                    square = (profile_r[i] - r[ring]) ** 2 + (profile_z[i] - z[layer]) ** 2
                    if square < min_square:
                        min_square, index[layer, ring] = square, i
                distance[layer, ring] = math.sqrt(min_square)
    return distance, index


@kernel
def _transmitted(
    opacity: np.ndarray, voxels: np.ndarray, steps: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """The share of a beam from above that reaches each voxel."""
    layers, rows, cols = opacity.shape
    shares = np.empty(len(voxels))
    for i in range(len(voxels)):
        depth = 0.0
        for j in range(1, len(steps)):
            layer = voxels[i, 0] + steps[j, 0]
            row, col = voxels[i, 1] + steps[j, 1], voxels[i, 2] + steps[j, 2]
            if not (layer < layers and 0 <= row < rows and 0 <= col < cols):
                break
            depth += opacity[layer, row, col] * lengths[j]
        shares[i] = math.exp(-depth)
    return shares


@kernel
def _top_layers(shifts: np.ndarray, widths: np.ndarray, reach: int) -> np.ndarray:
    """The highest layer of the crown on each pixel's line of sight, or -1."""
    top = np.zeros((2 * reach + 1, 2 * reach + 1), np.int64)
    for i in range(len(top)):
        for j in range(len(top)):
            top[i, j] = -1
            for layer in range(len(widths)):
                down, across = i - reach - shifts[layer, 0], j - reach - shifts[layer, 1]
                if down**2 + across**2 <= widths[layer] ** 2:
                    top[i, j] = layer
    return top


@kernel
def _gather(
    opacity: np.ndarray, flux: np.ndarray, shifts: np.ndarray, top: np.ndarray, slant: float
) -> tuple[np.ndarray, np.ndarray]:
    """Down each line of sight: the light gathered, and the transmittance."""
    values, transmittance = np.zeros(top.shape), np.zeros(top.shape)
    width = opacity.shape[1]
    origin = width // 2 - len(top) // 2
    for i in range(len(top)):
        for j in range(len(top)):
            transmittance[i, j] = 1.0
            for layer in range(top[i, j], -1, -1):
                # A slanting line passes between voxel centres; the nearest alone would draw stripes.
                y, x = i + origin - shifts[layer, 0], j + origin - shifts[layer, 1]
                light = depth = 0.0
                for row in range(max(int(y), 0), min(int(y) + 2, width)):
                    for col in range(max(int(x), 0), min(int(x) + 2, width)):
                        weight = slant * max(1 - abs(row - y), 0.0) * max(1 - abs(col - x), 0.0)
                        light += weight * flux[layer, row, col]
                        depth += weight * opacity[layer, row, col]
                values[i, j] += transmittance[i, j] * light
                transmittance[i, j] *= math.exp(-depth)
    return values, transmittance
