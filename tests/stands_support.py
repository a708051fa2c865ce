"""Small forests of crowns whose biomass follows a known law, with plots and stands to match."""

import numpy as np
from support import NORTH, WEST, box, write_layer

from crownwise.core.io.layers import open_layer

SOUTH = NORTH - 1000


def rectangle(west, south, east, north):
    """In metres from the corner (WEST, SOUTH)."""
    return box(WEST + west, SOUTH + south, WEST + east, SOUTH + north)


def trees_layer(path, job, x, y, **columns):
    """Tops at metres from the corner. Columns may be single values."""
    points = [f"POINT({WEST + east} {SOUTH + north})" for east, north in zip(x, y)]
    columns = {name: np.broadcast_to(values, len(points)) for name, values in columns.items()}
    return open_layer(write_layer(path, points, **columns), job)


def stands_layer(path, job, shapes, **columns):
    return open_layer(write_layer(path, shapes, **columns), job)


class Forest:
    """150 m square. Trees grow taller eastwards and denser northwards, and weigh 0.1 · H² · CD kg."""

    size = 150

    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        self.x, self.y = self.size * rng.random(1200), self.size * rng.random(1200) ** 0.75
        self.height = (10 + self.x / 8) * rng.uniform(0.85, 1.15, len(self.x))
        self.crown = (3 + np.sin(self.y / 15)) * rng.uniform(0.8, 1.2, len(self.x))
        self.kg = 0.1 * self.height**2 * self.crown

    def layer(self, path, job, **columns):
        return trees_layer(
            path, job, self.x, self.y, **{"height_m": self.height, "crown_d_m": self.crown, **columns}
        )

    def squares(self, side=25):
        """Squares that tile the forest, each as its outline and the mask of its trees."""
        corners = [(x, y) for x in range(0, self.size, side) for y in range(0, self.size, side)]
        masks = [(self.x // side == x // side) & (self.y // side == y // side) for x, y in corners]
        return [rectangle(x, y, x + side, y + side) for x, y in corners], masks

    def plots(self, path, job, noise=0.0, keep=slice(None), **columns):
        """36 plots of 0.0625 ha, in which there are two stems for each detected tree."""
        shapes, masks = self.squares()
        errors = np.random.default_rng(1).normal(1, noise, (2, len(masks)))
        biomass = np.array([self.kg[mask].sum() / 62.5 for mask in masks]) * errors[0]
        stems = np.array([2 * mask.sum() / 0.0625 for mask in masks]) * errors[1]
        values = {
            "plot": np.array([f"P{i}" for i in range(36)]),
            "agb": biomass,
            "stems_ha": stems,
            **columns,
        }
        return stands_layer(
            path, job, shapes[keep], **{name: np.asarray(v)[keep] for name, v in values.items()}
        )

    def heights(self):
        """A canopy height model in cells of 1 m, whose transform is `TRANSFORM`."""
        chm = np.zeros((self.size + 4, self.size + 4))
        for x, y, height in sorted(zip(self.x, self.y, self.height), key=lambda tree: tree[2]):
            row, col = int(self.size - y) + 2, int(x) + 2
            chm[row - 1 : row + 2, col - 1 : col + 2] = height
        return chm[2:-2, 2:-2]


TRANSFORM = (WEST, 1, 0, SOUTH + Forest.size, 0, -1)
