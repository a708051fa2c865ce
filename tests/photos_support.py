"""A small photo whose colours behave as real ones do."""

import numpy as np
from scipy import ndimage
from support import cone_forest


def forest_photo(leaves=(62, 98, 52, 205), soil=(150, 128, 104, 140), seed=0):
    """Bytes of red, green, blue and near-infrared, 80 m wide in 0.5 m pixels: crowns, soil and blue shade."""
    heights, rng = cone_forest(seed=seed), np.random.default_rng(seed)
    crowns = ndimage.gaussian_filter(1.0 * (heights > 0), 0.7)
    shade = np.roll(crowns, (3, 3), (0, 1)) * (1 - crowns)
    leaves, soil, dimming = (np.array(c)[:, None, None] for c in (leaves, soil, (0.7, 0.62, 0.48, 0.68)))
    colours = (leaves * crowns * (0.6 + heights / 50) + soil * (1 - crowns)) * (1 - dimming * shade)
    textured = colours * rng.lognormal(0, 0.06, heights.shape) + rng.normal(0, 1.5, colours.shape)
    return textured.clip(3, 250).astype(np.uint8)
