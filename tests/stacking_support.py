"""Simulated stands as files, for the tests of layer stacking, attributes and alignment."""

import numpy as np
from points_support import write_cloud
from simulation_support import point_cloud
from support import write_layer


def write_scan(path, stand, pulses=10, without=()):
    """The stand's laser points, less the LAS dimensions named in `without`."""
    columns = point_cloud(stand, pulses)._asdict()
    return write_cloud(path, **{k: v for k, v in columns.items() if k not in ("tree", *without)})


def write_points(path, x, y, **columns):
    return write_layer(path, [f"POINT({east} {north})" for east, north in zip(x, y)], **columns)


def cone_points(x, y, top, base, radius, count, rng):
    """Rows of x, y and z, spread evenly over the surface of a cone."""
    share, angle = np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    reach = radius * share
    return np.column_stack([x + reach * np.cos(angle), y + reach * np.sin(angle), top - (top - base) * share])
