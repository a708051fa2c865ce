"""The kinds of stand that can be simulated, and how each is surveyed unless the user says otherwise."""

from __future__ import annotations

from typing import NamedTuple


class Scenario(NamedTuple):
    """Lengths are in metres, and `pulses` are per square metre."""

    description: str
    size: float = 100.0
    max_size: float = 500.0
    plot_radius: float = 12.0
    pulses: float = 30.0
    chm_cell: float = 0.5
    photo_cell: float = 0.25
    # The standard deviation of a measured height about the crown's surface.
    roughness: float = 0.15


SCENARIOS = {
    "mixed": Scenario(
        "conifers and broadleaves of varied height and density, with stems below the canopy",
        size=200.0,
        max_size=2000.0,
        pulses=12.0,
        roughness=0.1,
    ),
    "separate": Scenario("186 conifers a hectare whose crowns seldom meet"),
    "touching": Scenario("234 conifers a hectare whose crowns often touch"),
    "overlapping": Scenario("261 conifers a hectare whose crowns often overlap"),
    "seedlings": Scenario(
        "young conifers with crowns of 0.2 to 1.2 m among patches of green ground, photographed at 6 cm",
        size=50.0,
        plot_radius=3.0,
        pulses=150.0,
        chm_cell=0.1,
        photo_cell=0.06,
        roughness=0.02,
    ),
}

MIN_SIZE = 10.0
MIN_SUN_ELEVATION = 10.0


class Sun(NamedTuple):
    """Degrees clockwise from north, and above the horizon."""

    azimuth: float = 150.0
    elevation: float = 55.0


DEFAULT_SUN = Sun()
