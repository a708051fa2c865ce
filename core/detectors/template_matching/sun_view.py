"""The sun-view geometry of one photo, worked out from the settings and the photo itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.scene import Scene
from ...geometry.grid import Bounds
from ...io.source import Source
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from .declaration import TemplateMatchingSettings
from .render.library import LibrarySpec
from .render.renderer import Light
from .render.views import Camera, Direction
from .sun import AzimuthCurve, estimate_azimuth, parse_time, place_on_earth, solar_position, true_north

# The settings that `SunViewGeometry` depends on. They belong to one photo rather than to a forest.
SUN_VIEW_SETTINGS = (
    "sun_azimuth", "sun_elevation", "photo_time",
    "view_zenith", "view_azimuth", "camera_x", "camera_y", "flying_height", "heading", "zone_width",
)  # fmt: skip
_ASSUMED_ELEVATION = 45.0

_MIN_ELEVATION, _MAX_VIEW_ZENITH = 3.0, 50.0
_MANY_ZONES, _MAX_ZONES = 50, 3000
_SAMPLES, _SAMPLE_CELLS = 12, 128


@dataclass(frozen=True)
class SunViewGeometry:
    """Directions are on the grid, where true north has the azimuth `north`.

    `views` lists the zones, none beyond `max_zenith`; without a `camera` there is one. `origin` tells the user
    how the sun is known, and `curve` is kept where it was estimated.
    """

    sun: Direction
    camera: Camera | None = None
    views: Sequence[Direction] = (Direction(),)
    max_zenith: float = 0.0
    north: float = 0.0
    origin: str = "as given"
    curve: AzimuthCurve | None = None
    elevation_assumed: bool = False

    @property
    def true_azimuth(self) -> float:
        return (self.sun.azimuth - self.north) % 360

    @property
    def central_view(self) -> Direction:
        return min(self.views)

    def zones(self, scene: Scene) -> Iterable[tuple[Direction, np.ndarray]]:
        """Each zone's view, and which of the scene's valid cells lie in it."""
        return self.camera.zones(scene.grid, scene.valid) if self.camera else [(self.views[0], scene.valid)]


def sample_scenes(source: Source) -> list[Scene]:
    return source.sample_scenes(_SAMPLES, _SAMPLE_CELLS * source.grid.cell)


def find_geometry(
    source: Source, settings: TemplateMatchingSettings, spec: LibrarySpec, job: Job
) -> SunViewGeometry:
    """`source` is in working cells. The sun and the view in `spec` are ignored."""
    areas = [source.grid.cropped(window).bounds for window in source.raster.filled()] or [source.grid.bounds]
    middle = np.reshape(areas, (-1, 2)).mean(axis=0)
    place = place_on_earth(source.frame, *middle)
    north = true_north(source.frame, place)
    if camera := _camera(source, settings, north):
        max_zenith, views = _zones(camera, areas, job)
    else:
        max_zenith, view_azimuth = settings.view_zenith, float(round(settings.view_azimuth + north) % 360)
        views = [Direction(max_zenith, view_azimuth) if max_zenith else Direction()]

    zenith = 90 - (_ASSUMED_ELEVATION if settings.sun_elevation is None else settings.sun_elevation)
    azimuth, curve, origin = settings.sun_azimuth, None, "as given"
    if settings.photo_time.strip():
        zenith, azimuth = _sun_by_time(settings, place, source.raster.name)
        origin = "from the date and time"
    _require_daylight(90 - zenith, settings)
    if azimuth is None:
        spec = spec._replace(light=Light(Direction(zenith), spec.light.diffuse), view=min(views))
        curve, origin = estimate_azimuth(sample_scenes(source), spec, job), "estimated from the photo"
        _warn_if_unclear(curve, job)
        azimuth = curve.azimuth - north
    # Whole degrees are finer than a template shows, and let neighbouring photos share a cached library.
    sun = Direction(float(round(zenith)), float(round(azimuth + north) % 360))
    job.info(f"The sun stands at an azimuth of {azimuth % 360:.0f}° and {90 - zenith:.0f}° high ({origin}).")
    assumed = settings.sun_elevation is None and not settings.photo_time.strip()
    return SunViewGeometry(sun, camera, views, max_zenith, north, origin, curve, assumed)


def _sun_by_time(
    settings: TemplateMatchingSettings, place: tuple[float, float] | None, name: str
) -> Direction:
    if settings.sun_azimuth is not None or settings.sun_elevation is not None:
        raise CrownwiseError(
            "The sun is given twice. Give either PHOTO_TIME, or SUN_AZIMUTH and SUN_ELEVATION."
        )
    moment = parse_time(settings.photo_time)
    if place is None:
        raise CrownwiseError(
            f"{name} has no CRS that places it on the Earth, so the time does not tell where the sun stood. "
            "Assign its CRS, give SUN_AZIMUTH instead, or leave PHOTO_TIME empty."
        )
    return solar_position(moment, *place)


def _require_daylight(elevation: float, settings: TemplateMatchingSettings) -> None:
    if elevation >= _MIN_ELEVATION:
        return
    where = "below the horizon" if elevation < 0 else "too near the horizon to light the crowns"
    if moment := settings.photo_time.strip():
        raise CrownwiseError(
            f"At {moment} the sun is {where} at this place ({elevation:.0f}°). "
            "Check the time zone in PHOTO_TIME, and the photo's CRS."
        )
    raise CrownwiseError(
        f"A SUN_ELEVATION of {elevation:g}° puts the sun {where}. Give at least {_MIN_ELEVATION:g}°, or leave it empty."
    )


def _warn_if_unclear(curve: AzimuthCurve, job: Job) -> None:
    if curve.unclear:
        job.warn(
            "The photo hardly shows where the sun stood: it may be overcast, or hold few trees. "
            "Give SUN_AZIMUTH or PHOTO_TIME if you know them."
        )
    elif curve.inconsistent:
        job.warn(
            "Parts of the photo seem lit from different sides, and one sun is used for all. "
            "If it is a mosaic of several flights, running each flight on its own finds more trees."
        )


def _camera(source: Source, settings: TemplateMatchingSettings, north: float) -> Camera | None:
    camera = [settings.camera_x, settings.camera_y, settings.flying_height]
    if settings.heading is None and camera == [None] * 3:
        return None
    if settings.flying_height is None or None in camera:
        raise CrownwiseError(
            "A camera needs all of CAMERA_X, CAMERA_Y and FLYING_HEIGHT. Give them all, or none."
        )
    if settings.view_zenith:
        raise CrownwiseError("The view is given twice. Give either VIEW_ZENITH, or the camera's position.")
    x, y = source.frame.to_metres(np.array(camera[0]), np.array(camera[1]))
    heading = None if settings.heading is None else settings.heading + north
    return Camera(float(x), float(y), settings.flying_height, heading, settings.zone_width)


def _zones(camera: Camera, areas: Sequence[Bounds], job: Job) -> tuple[float, list[Direction]]:
    max_zenith = camera.max_zenith(areas)
    if max_zenith > _MAX_VIEW_ZENITH:
        raise CrownwiseError(
            f"From that camera, part of the photo is seen about {max_zenith:.0f}° from the vertical, beyond the "
            f"{_MAX_VIEW_ZENITH:g}° that templates allow. Check FLYING_HEIGHT, and that CAMERA_X and CAMERA_Y are "
            "in the photo's CRS."
        )
    views = camera.directions(areas)
    if len(views) > _MAX_ZONES:
        raise CrownwiseError(
            f"The view makes {len(views):,} zones, over the limit of {_MAX_ZONES:,}. Raise ZONE_WIDTH."
        )
    if len(views) > _MANY_ZONES:
        job.warn(
            f"The view makes {len(views)} zones, each with a library to render. A larger ZONE_WIDTH is quicker."
        )
    return max_zenith, views
