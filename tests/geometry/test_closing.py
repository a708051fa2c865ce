import numpy as np
import pytest
from scipy import ndimage

from crownwise.core.filters.smoothing import closing


@pytest.mark.parametrize("radius", [0, 1, 2, 4, 5, 11])
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (37, 29)])
def test_closing_equals_scipys_up_to_the_borders(shape, radius):
    surface = np.random.default_rng(radius).random(shape, np.float32)
    for values in (surface, surface > 0.97, surface > 2, surface > -1):
        assert np.array_equal(closing(values, radius), ndimage.grey_closing(values, 2 * radius + 1))
