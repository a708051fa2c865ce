"""The radii, the greedy cover and the cache."""

import numpy as np
import pytest
from templates_support import SUN

from crownwise.core.detectors.template_matching.render import library
from crownwise.core.detectors.template_matching.render.library import (
    LibrarySpec,
    build_library,
    greedy_cover,
    radius_series,
)
from crownwise.core.detectors.template_matching.render.renderer import Light
from crownwise.core.detectors.template_matching.render.views import Direction

SPEC = LibrarySpec(0.5, Light(SUN), Direction(), (1.5, 2.25, 3.0), samples=12)


def same(first, second):
    pairs = [(value, vars(b)[name]) for a, b in zip(first, second) for name, value in vars(a).items()]
    return len(first) == len(second) and all(np.array_equal(*pair) for pair in pairs)


def test_the_radii_are_those_of_the_thesis():
    radii = np.array(radius_series(1.0, 6.5, 0.75, 0.364))
    assert radii[:-1] == pytest.approx([1.00, 1.55, 2.09, 2.64, 3.18, 3.73, 4.28, 4.84, 5.48, 6.21], abs=0.01)
    min_iou = [0.65, 0.74, 0.79, 0.83, 0.85, 0.87, 0.88, 0.88, 0.88, 0.88]
    assert radii[:-1] / radii[1:] == pytest.approx(min_iou, abs=0.01)


def test_greedy_cover_takes_the_widest_first():
    places = np.array([0, 1, 2, 3, 4, 9])
    assert greedy_cover(np.abs(places - places[:, None]) <= 2) == [2, 5]


def test_an_upright_view_has_one_family_for_each_radius_and_a_slanting_one_more():
    upright, slanting = build_library(SPEC), build_library(SPEC._replace(view=Direction(18, 40)))
    assert [family.radius for family in upright] == [1.5, 2.25]
    assert len(slanting) > 2
    assert max(family.reach for family in slanting) <= SPEC.reach(18)
    for family in upright + slanting:
        assert family.values.sum(axis=1) == pytest.approx(0, abs=1e-9)
        assert np.linalg.norm(family.values, axis=1) == pytest.approx(1)


def test_a_stricter_likeness_keeps_more_templates():
    loose, strict = (build_library(SPEC._replace(similarity=each))[1] for each in (0.5, 0.99))
    assert len(loose.values) < len(strict.values) <= SPEC.samples


def test_a_library_is_rendered_once_and_a_damaged_cache_is_mended(tmp_path, monkeypatch):
    rendered = []
    monkeypatch.setattr(library, "build_library", lambda r: rendered.append(r) or build_library(r))
    first = library.cached_library(SPEC, tmp_path)
    assert same(first, library.cached_library(SPEC, tmp_path))
    assert len(rendered) == 1
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:500])
    assert same(first, library.cached_library(SPEC, tmp_path))
    assert not same(first, library.cached_library(SPEC._replace(seed=2), tmp_path))
    assert same(first, library.cached_library(SPEC, file / "cannot be a folder"))
