"""Finds roofs: planes above the ground that no pulse gets through. What hangs over them is left."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel
from .columns import BORDER, RAISED_METRES, Columns

# How far the lowest points of 3 × 3 cells may lie from their plane: all of them, and as a root mean square.
_MAX_RESIDUAL, _MAX_ROUGHNESS = 0.15, 0.06
_MAX_SLOPE = 2.0
# A smooth crown is flat over a few cells too, but its slope turns from one to the next.
_MAX_TURN, _MIN_ALIKE = 0.08, 4
# A point this near a roof's plane is on it. Chimneys, dormers and parapets rise no further than the second.
_ON_PLANE, _FITTINGS = 0.3, 3.0
_PLANE_REACH, _SPREAD_METRES = 3, 6.0


def on_roofs(columns: Columns, usable: np.ndarray, has_returns: bool) -> np.ndarray:
    """Which points belong to a roof, to what stands on it, or to the walls under it."""
    from scipy import ndimage

    x, y, z, cols = columns.x, columns.y, columns.z, columns.shape[1]
    lowest = _lowest(columns.place, x, y, z, usable, columns.size)
    lowest[columns.height[lowest] < RAISED_METRES] = -1
    planes = _planes(lowest, x, y, z, cols)
    is_sure = _among_their_like(planes, cols)
    if not is_sure.any():
        return np.zeros(len(x), bool)

    is_near = ndimage.maximum_filter(is_sure.reshape(columns.shape), 2 * _PLANE_REACH + 1)
    raised = usable & (columns.height >= RAISED_METRES / 2)
    found = _on_planes(columns.place, x, y, z, raised & columns.at_points(is_near), planes, is_sure, cols)
    roof = columns.highest(z, found)
    if has_returns:
        roof = _with_small_faces(columns, usable, lowest, roof)
    # Leaves split a pulse, and masonry does not.
    found |= raised & (z <= columns.at_points(roof) + np.where(columns.is_single, _FITTINGS, _ON_PLANE))
    beside = columns.at_points(ndimage.maximum_filter(roof, 3))
    return found | (raised & columns.is_single & (z <= beside + _ON_PLANE))


def _with_small_faces(
    columns: Columns, usable: np.ndarray, lowest: np.ndarray, roof: np.ndarray
) -> np.ndarray:
    """Spreads the roofs' elevations over solid cells beside them: hips, porches and annexes."""
    from scipy import ndimage

    top = columns.highest(columns.z, usable)
    is_solid = (lowest.reshape(columns.shape) >= 0) & (columns.count(usable & ~columns.is_single) == 0)
    is_solid &= top - columns.z[lowest].reshape(columns.shape) <= _MAX_SLOPE * columns.cell
    for _ in range(round(_SPREAD_METRES / columns.cell)):
        joins = is_solid & np.isinf(roof) & (top <= ndimage.maximum_filter(roof, 3) + 1.5 * columns.cell)
        roof = np.where(joins, top, roof)
    return roof


@kernel
def _lowest(
    place: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, usable: np.ndarray, size: int
) -> np.ndarray:
    """Each cell's lowest point, or -1. Ties go by place rather than by order."""
    lowest = np.full(size, -1, np.int64)
    for k in range(len(place)):
        j = lowest[place[k]]
        if usable[k] and (j < 0 or z[k] < z[j] or (z[k] == z[j] and x[k] + y[k] / 997 < x[j] + y[j] / 997)):
            lowest[place[k]] = k
    return lowest


@kernel
def _planes(lowest: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, cols: int) -> np.ndarray:
    """For each cell the x, y, z and two slopes of the plane through the lowest points around it, or NaN."""
    planes, near = np.full((len(lowest), 5), np.nan, np.float32), np.empty(9, np.int64)
    for cell in range(BORDER * cols, len(lowest) - BORDER * cols):
        if lowest[cell] < 0:
            continue
        n, mx, my, mz = 0, 0.0, 0.0, 0.0
        for step in range(9):
            k = lowest[cell + (step // 3 - 1) * cols + step % 3 - 1]
            if k >= 0:
                near[n], n, mx, my, mz = k, n + 1, mx + x[k], my + y[k], mz + z[k]
        if n < 8:
            continue
        mx, my, mz = mx / n, my / n, mz / n
        xx = xy = yy = xz = yz = 0.0
        for k in near[:n]:
            dx, dy, dz = x[k] - mx, y[k] - my, z[k] - mz
            xx, xy, yy, xz, yz = xx + dx * dx, xy + dx * dy, yy + dy * dy, xz + dx * dz, yz + dy * dz
        a, b = (yy * xz - xy * yz) / (xx * yy - xy * xy), (xx * yz - xy * xz) / (xx * yy - xy * xy)
        worst = total = 0.0
        for k in near[:n]:
            residual = z[k] - mz - a * (x[k] - mx) - b * (y[k] - my)
            worst, total = max(worst, abs(residual)), total + residual**2
        if worst <= _MAX_RESIDUAL and total <= n * _MAX_ROUGHNESS**2 and a * a + b * b <= _MAX_SLOPE**2:
            plane = planes[cell]
            plane[0], plane[1], plane[2], plane[3], plane[4] = mx, my, mz, a, b
    return planes


@kernel
def _among_their_like(planes: np.ndarray, cols: int) -> np.ndarray:
    """Which planes are continued by enough of those within two cells."""
    is_sure = np.zeros(len(planes), np.bool_)
    for cell in range(len(planes)):
        if not np.isnan(planes[cell, 0]):
            alike = -1
            for step in range(25):
                other = cell + (step // 5 - 2) * cols + step % 5 - 2
                turn = np.hypot(planes[other, 3] - planes[cell, 3], planes[other, 4] - planes[cell, 4])
                alike += turn <= _MAX_TURN
            is_sure[cell] = alike >= _MIN_ALIKE
    return is_sure


@kernel
def _on_planes(
    place: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray,
    tested: np.ndarray, planes: np.ndarray, is_sure: np.ndarray, cols: int,
) -> np.ndarray:  # fmt: skip
    found, width = np.zeros(len(place), np.bool_), 2 * _PLANE_REACH + 1
    for k in range(len(place)):
        for step in range(width * width if tested[k] else 0):
            cell = place[k] + (step // width - _PLANE_REACH) * cols + step % width - _PLANE_REACH
            if is_sure[cell]:
                p = planes[cell]
                if abs(z[k] - p[2] - p[3] * (x[k] - p[0]) - p[4] * (y[k] - p[1])) <= _ON_PLANE:
                    found[k] = True
                    break
    return found
