from dataclasses import replace

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from support import cone_forest, read_layer, scene_of, write_raster

from crownwise.core.detectors.adaptive_peaks.circles import discs, eliminate, rings, search_circles
from crownwise.core.detectors.adaptive_peaks.surfaces import laplacian_of_gaussian
from crownwise.core.detectors.registry import DETECTORS

DETECTOR = DETECTORS["adaptive_peaks"]
WIDTH, CENTRE = 41, 20 * 41 + 20
# A response of the publication is this many of our curvatures, in cells of 0.5 m.
R = 1 / 0.75
PUBLISHED = {
    "kernel": "published",
    "min_radius": 0.5,
    "max_radius": 4.0,
    "crowns": "circles",
    "working_cell": 0.5,
}
FITTED_LIDAR = {
    **PUBLISHED,
    **{
        "sigma": 0.892,
        "min_value": 6.68,
        "max_valley": 3.054 * R,
        "stop_drop": 2.733,
        "min_boundary": 6.388 * R,
    },
    **{
        "radius_bonus": -13.987 * 2 * R,
        "boundary_weight": 1.126 / R,
        "peak_weight": -7.926 / R,
        "value_weight": 2.379,
    },
}


def detect(scene, **settings):
    method = DETECTOR.method("photo" if scene.bands else "chm", settings)
    return method.detect(method.prepare(scene))


def tops(found):
    return list(zip(found.rows.tolist(), found.cols.tolist()))


def search(valley, min_radius, max_radius, floor=0.0, bonus=0.0, barrier=None):
    """The radius and strength of the middle cell."""
    flat, is_candidate = np.float32(valley).ravel(), np.arange(WIDTH**2) == CENTRE
    barrier = np.ones_like(flat) if barrier is None else np.float32(barrier).ravel()
    found = search_circles(
        is_candidate, flat, barrier, np.zeros_like(flat), *rings(max_radius, WIDTH), min_radius, bonus, floor
    )
    return found[0][CENTRE], found[1][CENTRE]


def valley_scoring(scores):
    """A valley layer whose rings get these scores, from the cell due east on each."""
    valley = np.zeros(WIDTH**2)
    valley[CENTRE + 1 + np.arange(len(scores))] = np.multiply(scores, 4 * np.arange(1, len(scores) + 1))
    return valley


def test_the_published_kernel():
    assert laplacian_of_gaussian(1.0, 2) == pytest.approx([-0.398942, 0, 0.161973], abs=1e-6)


@pytest.mark.parametrize(("published", "response"), [(True, -7.398), (False, 0)])
def test_only_the_published_kernel_responds_to_a_level_surface(published, response):
    surfaces = DETECTOR.method("chm").prepare(scene_of(0.5, heights=np.full((20, 20), 100.0)))
    for curvature in surfaces.curvatures(1.25, published):
        assert surfaces.layout.image(curvature) / R == pytest.approx(response, abs=1e-3)


def test_rings_count_their_top_and_bottom_twice():
    assert [search(np.full(WIDTH**2, 2), r, r)[1] for r in (1, 2)] == [3, 2.5]


def test_discs_are_wider_for_heights():
    assert [(discs(2, WIDTH, rounded).ends[1:] + 1).tolist() for rounded in (False, True)] == [
        [5, 13],
        [9, 21],
    ]


@pytest.mark.parametrize(("scores", "best"), [((4, 2, -1), (2, 0)), ((4, 9, 7), (2, 9))])
def test_a_weak_boundary_earns_nothing_and_gives_way(scores, best):
    assert search(valley_scoring(scores), 1, 3, floor=5.0) == best


def test_one_more_ring_follows_the_stop():
    barrier = np.ones(WIDTH**2)
    assert search(np.zeros(WIDTH**2), 1, 8, bonus=1.0, barrier=barrier)[0] == 8
    barrier[CENTRE + 2] = -1
    assert search(np.zeros(WIDTH**2), 1, 8, bonus=1.0, barrier=barrier)[0] == 3


@pytest.mark.parametrize(
    ("candidates", "trees"),
    [
        ({0: (3, 10), 2: (1, 8)}, [0]),
        ({0: (1, 10), 2: (1, 8)}, [0, 2]),
        ({0: (3, 10), 3: (2, 8), 5: (1, 6)}, [0]),
        ({0: (2, 5), 2: (2, 5)}, [0]),
    ],
    ids=["the second pass", "apart", "a removed tree still removes", "a tie"],
)
def test_elimination(candidates, trees):
    radii, quality = np.zeros(WIDTH**2, np.int32), np.zeros(WIDTH**2, np.float32)
    for offset, (radius, value) in candidates.items():
        radii[CENTRE + offset], quality[CENTRE + offset] = radius, value
    assert (eliminate(radii, quality, *discs(3, WIDTH, False)) - CENTRE).tolist() == trees


def test_the_fitted_lidar_parameters_find_exactly_the_cones():
    apexes = [(row, col) for row in range(20, 61, 10) for col in range(20, 61, 10)]
    rows, cols = np.mgrid[:81, :81]
    heights = np.maximum(0, 12 - 1.5 * np.min([np.hypot(rows - r, cols - c) for r, c in apexes], axis=0))
    found = detect(scene_of(0.5, heights=heights), **FITTED_LIDAR)
    assert tops(found) == apexes
    assert set(found.heights) == {12}
    assert 2 * np.sqrt(found.outlines.areas() / np.pi) == pytest.approx(1.5)
    assert not tops(detect(scene_of(0.5, heights=heights / 2), **FITTED_LIDAR))


def as_published(index, edge, s):
    """The photo method cell by cell, in the publication's own terms. Its border is left out."""
    taps, steps = np.arange(-5, 6), [((1, 0), (0, 1)), ((0, 1), (1, 0)), ((1, 1), (1, -1)), ((1, -1), (1, 1))]
    k = (
        (taps**2 / s["σ"] ** 2 - 1)
        * np.exp(-(taps**2) / 2 / s["σ"] ** 2)
        / (s["σ"] ** 3 * np.sqrt(2 * np.pi))
    )
    responses = [
        sum(
            w * np.roll(edge, i * np.array(u) + j * np.array(v), (0, 1))
            for i, w in zip(taps, k)
            for j in (-1, 0, 1)
        )
        for u, v in steps
    ]
    valley, peak = np.max(responses, axis=0), np.min(responses, axis=0)
    smoothed = sum(np.roll(edge, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9
    quality, radii = s["β"] * peak + s["γ"] * index, {}
    for row, col in np.argwhere((valley < s["centre"]) & (index > s["index"]))[:].tolist():
        best, last, r = None, 4, 1
        while r <= last:
            ring = [
                (row + y, col + sign * round((r * r - y * y) ** 0.5))
                for y in range(-r, r + 1)
                for sign in (-1, 1)
            ]
            score = sum(valley[cell] for cell in ring) / (4 * r) + s["λ"] * r
            if best is None or score > best:
                best, radii[row, col] = score, r
            best = 0 if best < s["floor"] else best
            if any(index[cell] < s["adj"] or smoothed[cell] < s["edge"] for cell in ring):
                last = min(last, r + 1)
            r += 1
        quality[row, col] += s["α"] * best
    rows, cols = np.indices(index.shape)
    disc = {top: np.hypot(rows - top[0], cols - top[1]) <= r for top, r in radii.items()}
    survivors = [top for top in radii if quality[disc[top]].max() <= quality[top]]
    return {
        t: radii[t] for t in survivors if not any(disc[o][t] and quality[o] > quality[t] for o in survivors)
    }


def test_a_photo_gives_the_trees_of_a_plain_reading_of_the_publication():
    from scipy.ndimage import gaussian_filter

    nir, red = (
        100 + 150 * gaussian_filter(n, 1.5) for n in np.random.default_rng(0).normal(size=(2, 70, 70))
    )
    red[:11], red[-11:], red[:, :11], red[:, -11:] = 255, 255, 255, 255
    s = {
        "σ": 1.5,
        "index": -5,
        "centre": 10,
        "adj": -30,
        "edge": 70,
        "floor": 3,
        "λ": 0.5,
        "α": 2,
        "β": -3,
        "γ": 0.3,
    }
    expected = as_published(nir - red, nir, s)
    found = detect(
        scene_of(0.5, bands={"red": red / 255, "nir": nir / 255}),
        **{
            **PUBLISHED,
            "max_radius": 2.0,
            "index": "nir_minus_red",
            "edge_layer": "nir",
            "sigma": s["σ"] / 2,
        },
        **{"min_value": s["index"] / 255, "stop_index": s["adj"] / 255, "stop_shadow": s["edge"] / 255},
        **{"max_valley": s["centre"] * R / 255, "min_boundary": s["floor"] * R / 255},
        **{"radius_bonus": s["λ"] * 2 * R / 255, "boundary_weight": s["α"] / R, "peak_weight": s["β"] / R},
        value_weight=s["γ"],
    )
    radii = np.rint(np.sqrt(found.outlines.areas() / np.pi) / 0.5 - 0.5)
    assert len(set(expected.values())) > 2
    assert dict(zip(tops(found), radii)) == expected


def test_only_the_ratios_of_the_weights_matter():
    scene = scene_of(0.5, heights=cone_forest(80) + np.random.default_rng(0).random((80, 80)))
    once, twice = (
        detect(scene, boundary_weight=k, peak_weight=-2 * k, value_weight=3 * k) for k in (1.0, 2.0)
    )
    assert tops(once) == tops(twice) != []


def test_nodata_and_masked_cells_hold_no_tops_and_make_none():
    heights = cone_forest(80)
    whole = set(tops(detect(scene_of(0.5, heights=heights))))
    half = np.indices(heights.shape)[1] < 40
    masked = tops(detect(replace(scene_of(0.5, heights=heights), allowed=half)))
    assert set(masked) == {top for top in whole if top[1] < 40}
    with_nodata = detect(scene_of(0.5, heights=np.where(half, heights, np.nan)))
    assert tops(with_nodata) == tops(detect(scene_of(0.5, heights=heights[:, :40])))


def test_a_flat_summit_is_one_tree():
    rows, cols = np.mgrid[:40, :40]
    heights = np.floor(np.maximum(12.9 - 1.2 * np.hypot(rows - 19.5, cols - 19.5), 0))
    assert len(tops(detect(scene_of(0.5, heights=heights)))) == 1


@pytest.mark.parametrize("crowns", ["segments", "circles"])
def test_the_algorithm_finds_every_cone_whatever_the_tiling(run, tmp_path, crowns):
    chm = write_raster(tmp_path / "chm.tif", cone_forest(trees=40))
    whole, tiled = (
        read_layer(
            run("adaptivepeaks", INPUT=chm, CROWNS=crowns, TILE_SIZE=size, OUTPUT=tmp_path / f"{size}.gpkg")[
                "OUTPUT"
            ]
        )
        for size in (1024, 50)
    )
    assert len(whole["x"]) == pytest.approx(40, abs=2)
    assert all(crown.IsValid() for crown in whole["geometry"])
    for field in ("x", "y", "height_m", "crown_m2", "score"):
        assert np.array_equal(whole[field], tiled[field])


def test_an_edge_layer_that_the_photo_lacks_is_refused(run, tmp_path):
    photo = write_raster(
        tmp_path / "rgb.tif", np.random.default_rng(0).integers(1, 255, (3, 30, 30), np.uint8)
    )
    with pytest.raises(QgsProcessingException, match="needs a nir band"):
        run("adaptivepeaks", INPUT=photo, EDGE_LAYER="nir", OUTPUT="TEMPORARY_OUTPUT")


@pytest.mark.parametrize(
    ("given", "used", "words"),
    [
        ({"SIGMA": 0.1}, {"SIGMA": 0.35}, "SIGMA as 0.35 m"),
        ({"MIN_RADIUS": 0.0}, {"MIN_RADIUS": 0.5}, "MIN_RADIUS as 0.5 m"),
        ({"MIN_RADIUS": 6.0}, {"MIN_RADIUS": 4.0}, "MIN_RADIUS as 4 m"),
        (
            {"MAX_RADIUS": 0.1, "MIN_RADIUS": 0.5},
            {"MAX_RADIUS": 0.5, "MIN_RADIUS": 0.5},
            "MAX_RADIUS as 0.5 m",
        ),
        ({"STRIP_WIDTH": 10.0}, {"STRIP_WIDTH": 8.5}, "STRIP_WIDTH as 8.5 m"),
    ],
)
def test_the_log_gives_the_value_that_replaces_a_clamped_size(run, tmp_path, given, used, words):
    chm = write_raster(tmp_path / "chm.tif", cone_forest(80))
    clamped, plain = (
        run("adaptivepeaks", INPUT=chm, OUTPUT=tmp_path / f"{number}.gpkg", **settings)
        for number, settings in enumerate((given, used))
    )
    assert words in clamped["log"]
    assert "the search takes" not in plain["log"]
    np.testing.assert_array_equal(*(read_layer(each["OUTPUT"])["score"] for each in (clamped, plain)))
