"""Small libraries and photos for the tests of template matching."""

import numpy as np
from support import scene_of

from crownwise.core.detectors.template_matching.declaration import TEMPLATE_MATCHING
from crownwise.core.detectors.template_matching.render.views import Direction
from crownwise.core.detectors.template_matching.sun_view import SunViewGeometry
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source

SUN = Direction(45.0, 150.0)
# Few radii and few templates, which render in a moment.
QUICK = {"min_radius": 1.5, "max_radius": 4.0, "library_samples": 8, "working_cell": 0.5}
QUICK_RUN = {name.upper(): value for name, value in QUICK.items()}


def under_the_sun(geometry=None, **settings):
    """The method as if it were adapted to a photo with a known sun."""
    method = TEMPLATE_MATCHING.method("photo", {**QUICK, **settings})
    method._geometry = geometry or SunViewGeometry(SUN)
    return method


def pasted(size, *stamps, gain=1.0, offset=0.3):
    """A grey scene of 0.5 m cells with templates on it, each given as a family, a row and a column."""
    image = np.full((size, size), -0.2)
    for family, row, col in stamps:
        image[tuple((family.offsets + np.array([row, col])).T)] = family.values[0]
    return scene_of(0.5, bands={"grey": offset + gain * image})


def source_of(path, job):
    return Source(open_raster(path, "photo", job))


def share_found(trees, stand, within=2.0):
    """The F1 of a layer's tops against a simulated stand, pairing mutual nearest neighbours."""
    distance = np.hypot(trees["x"][:, None] - stand.x, trees["y"][:, None] - stand.y)
    nearest = distance.argmin(axis=1)
    mutual = distance.argmin(axis=0)[nearest] == np.arange(len(nearest))
    return 2 * np.sum(mutual & (distance.min(axis=1) <= within)) / (len(nearest) + len(stand))
