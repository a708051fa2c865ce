"""The light, the crown model and both renderers, against the figures of the thesis."""

import numpy as np
import pytest

from crownwise.core.detectors.template_matching.render.crown_model import Envelope, FoliageShell
from crownwise.core.detectors.template_matching.render.renderer import Light, VoxelCrown, trace
from crownwise.core.detectors.template_matching.render.views import Direction

LIGHT = Light(Direction(49.68, 115.49), 0.1)
FOLIAGE = FoliageShell(depth=2.5, peak_depth=0.35, density=1.75, peak_ratio=3.0, background=0.35)


def crown(radius, height, exponent, cell, view=None):
    envelope, view = Envelope(radius, height, exponent), view or Direction()
    return VoxelCrown(envelope, cell, view, VoxelCrown.min_reach(envelope, cell, view))


def likeness(first, second):
    return np.corrcoef(first.values[first.mask], second.values[second.mask])[0, 1]


@pytest.mark.parametrize("diffuse", [0.0, 0.1, 0.4, 1.0])
def test_the_beams_light_level_ground_with_one(diffuse):
    vectors, strengths = Light(Direction(52, 112), diffuse).beams()
    assert len(vectors) == 110
    assert (vectors[:, 0] > 0).all()
    assert strengths @ vectors[:, 0] == pytest.approx(1)
    assert strengths[1:] @ vectors[1:] == pytest.approx([diffuse, 0, 0], abs=1e-9)


def test_a_symmetric_shell_of_foliage_is_a_parabola():
    foliage, u = FoliageShell(2.0, 0.5, 1.0, 1.5, 0.3), np.linspace(0, 1, 11)
    assert foliage.sharpness() == pytest.approx(2)
    assert foliage.density_at(2 * u) == pytest.approx(4 * 1.5 * u * (1 - u))
    assert foliage.density_at(np.array([2.5])) == 0


def test_any_foliage_has_its_stated_mean_and_peak():
    rng = np.random.default_rng(0)
    for foliage in (FoliageShell.random(2.0, rng) for _ in range(10)):
        density = foliage.density_at(np.linspace(0, foliage.depth, 20_001))
        assert density.mean() == pytest.approx(foliage.density, rel=1e-3)
        assert density.max() == pytest.approx(foliage.density * foliage.peak_ratio, rel=1e-3)


def test_an_opaque_hemisphere_is_lit_as_geometry_says():
    dome = crown(3, 3, 2, cell=0.05)
    picture = dome.opaque(FOLIAGE, Light(Direction(60, 90), 0.0))
    assert picture.lit.sum() / picture.mask.sum() == pytest.approx(0.75, abs=0.01)
    brightest = np.argwhere(picture.values >= 0.999 * picture.values.max()).mean(axis=0) - dome.reach
    assert brightest * 0.05 / 3 == pytest.approx([0, 0.866], abs=0.02)


@pytest.mark.parametrize(
    ("name", "ends", "published"),
    [
        ("peak_depth", (0.2, 0.5), 0.743),
        ("peak_ratio", (1.5, 4.5), 0.859),
        ("density", (0.5, 3.0), 0.916),
        ("background", (0.2, 0.5), 0.996),
        ("diffuse", (0.0, 0.4), 0.997),
        ("minnaert", (0.75, 1.0), 0.952),
    ],
)
def test_templates_are_as_sensitive_as_published(name, ends, published):
    subject = crown(3, 12, 2, cell=0.364)
    render = subject.opaque if name == "minnaert" else subject.permeable
    if name == "diffuse":
        pictures = [render(FOLIAGE, LIGHT._replace(diffuse=end)) for end in ends]
    else:
        pictures = [render(FOLIAGE._replace(**{name: end}), LIGHT) for end in ends]
    assert likeness(*pictures) == pytest.approx(published, abs=0.07)


def test_the_permeable_crown_agrees_with_following_every_beam_to_every_voxel():
    subject, light = crown(2, 4, 1.8, cell=0.4), LIGHT._replace(diffuse=0.4)
    foliage = FOLIAGE._replace(depth=1.6, background=0.0)
    opacity = subject.opacity(foliage)
    padded, caught = np.pad(opacity, 25), np.zeros(opacity.shape)
    for vector, strength in zip(*light.beams()):
        steps, lengths = trace(vector, 20)
        windows = (
            tuple(slice(25 + s, 25 + s + n) for s, n in zip(step, opacity.shape)) for step in steps[1:]
        )
        depth = sum(padded[window] * length for window, length in zip(windows, lengths[1:]))
        caught += strength * np.exp(-depth) * (1 - np.exp(-opacity * lengths[0]))
    above = np.cumsum(opacity[::-1], axis=0)[::-1] - opacity
    picture = subject.permeable(foliage, light)
    expected = (caught * np.exp(-above)).sum(axis=0)[picture.mask]
    assert np.corrcoef(picture.values[picture.mask], expected)[0, 1] > 0.99
    assert picture.values[picture.mask].mean() == pytest.approx(expected.mean(), rel=0.05)


def test_a_ray_is_measured_through_each_voxel():
    steps, lengths = trace(np.array([0.8, 0.0, 0.6]), 2)
    assert steps[:4].tolist() == [[0, 0, 0], [1, 0, 0], [1, 0, 1], [2, 0, 1]]
    assert lengths[:3] == pytest.approx([1 / 0.8, 0.5 / 0.6 - 0.5 / 0.8, 1.5 / 0.8 - 0.5 / 0.6])


def test_from_above_the_mask_is_a_disc_whatever_the_shape():
    rows, cols = np.mgrid[-6:7, -6:7]
    for height, exponent in ((25, 1.0), (4, 2.5)):
        assert np.array_equal(crown(3, height, exponent, cell=0.5).mask, rows**2 + cols**2 <= 36)


def test_a_cone_leans_away_from_the_sensor():
    view = Direction(20, 90)
    cone = crown(2, 10, 1, cell=0.1, view=view)
    east = (np.flatnonzero(cone.mask.any(axis=0)) - cone.reach) * 0.1
    assert east.min() == pytest.approx(0, abs=0.1)
    assert east.max() - 2 == pytest.approx(3.64, abs=0.1)
    outline = cone.envelope.outline(view)
    assert [*outline.min(axis=0), *outline.max(axis=0)] == pytest.approx([0, -2, 5.64, 2], abs=0.02)


def test_a_crown_is_brighter_seen_with_the_sun_behind_the_sensor():
    pictures = [crown(2, 8, 1.5, 0.4, Direction(20, a)).permeable(FOLIAGE, LIGHT) for a in (115, 295)]
    front, back = (picture.values[picture.mask].mean() for picture in pictures)
    assert front > 1.3 * back
