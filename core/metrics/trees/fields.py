"""The fields that `treemetrics` adds. Nothing here imports NumPy."""

from __future__ import annotations

from ...data.fields import Field


def _fields(**aliases: str) -> tuple[Field, ...]:
    return tuple(Field(name, alias=alias) for name, alias in aliases.items())


def _intensity_fields(prefix: str, subject: str) -> tuple[Field, ...]:
    statistics = {
        "mean": "mean",
        "sd": "standard deviation",
        "p90": "90th percentile",
        "skew": "skewness",
        "kurt": "kurtosis",
    }
    return tuple(Field(f"{prefix}_{key}", alias=f"{subject}, {words}") for key, words in statistics.items())


POINT_COUNT = Field("points", "integer", "Points in the crown")

SHAPE = _fields(
    top_m="Highest point (m)",
    hull_m2="Convex hull area (m²)",
    hull_w_m="Greatest width (m)",
    corr_w_m="Corrected width (m)",
    pointiness="Angle from the top to the next five points (° from vertical)",
    wid_skew="Width profile, skewness",
    wid_kurt="Width profile, kurtosis",
    wid_step="Width profile, mean step (m)",
    wid_peak="Widest layer (% of height)",
    cnt_skew="Count profile, skewness",
    cnt_kurt="Count profile, kurtosis",
    cnt_step="Count profile, mean step",
    cnt_peak="Fullest layer (% of height)",
    rad_skew="Radial profile, skewness",
    rad_kurt="Radial profile, kurtosis",
    rad_step="Radial profile, mean step",
    ground_m2="Ground returns per m²",
    slope_deg="Slope of the upper crown (°)",
    rough_m="Roughness of the upper crown (m)",
    cap2_m="Spread of the top 2 m (m)",
    cap4_m="Spread of the top 4 m (m)",
    cap8_m="Spread of the top 8 m (m)",
    h25_pct="Lower quartile of the points (% of height)",
    h50_pct="Median of the points (% of height)",
    h90_pct="90th percentile of the points (% of height)",
    near_h_m="Mean height of the surrounding canopy (m)",
    near_cover="Cover of the surrounding canopy (%)",
    rel_height="Height relative to the surrounding canopy",
)

RETURNS = _fields(
    single_pct="Pulses with one return (%)",
    up_single="Pulses with one return, upper crown (%)",
    up_first="First returns, upper crown (%)",
    near_singl="Pulses with one return, surrounding canopy (%)",
)

INTENSITY = _intensity_fields("int", "Intensity") + _fields(
    rel_first="Relative intensity of first returns",
    rel_cv="Relative intensity of first returns, variation",
    rel_upper="Relative intensity of first returns, upper crown",
)

# These need both intensity and return numbers.
RETURN_INTENSITY = _fields(
    rel_single="Relative intensity of single returns",
    rel_split="Relative intensity of the first of several returns",
)

LEAF_OFF = _intensity_fields("off", "Leaf-off intensity")

METRICS = (*SHAPE, *RETURNS, *INTENSITY, *RETURN_INTENSITY)

PIXEL_COUNT = Field("pixels", "integer", "Pixels in the crown")
PHOTO_COVER = Field("photo_pct", alias="Part of the crown on the photo (%)")

# The only metrics of a photo that change with its exposure.
BRIGHTNESS = _fields(
    red_mean="Red (0 to 1)",
    green_mean="Green (0 to 1)",
    blue_mean="Blue (0 to 1)",
    nir_mean="Near-infrared (0 to 1)",
    brightness="Brightness (0 to 1)",
    sun_bright="Brightness of the sunlit part (0 to 1)",
)

_COLOUR_RATIOS = _fields(
    chr_r="Red chromaticity",
    chr_g="Green chromaticity",
    chr_b="Blue chromaticity",
    hue="Hue (°)",
    satur="Saturation",
    exg="Excess green",
    ngrdi="Green–red index",
    ndvi="NDVI",
    gndvi="Green NDVI",
)

COLOUR = (
    *_COLOUR_RATIOS,
    *(Field(f"sun_{field.name}", alias=f"{field.alias}, sunlit part") for field in _COLOUR_RATIOS),
)

VARIATION = _fields(
    bright_cv="Brightness, variation",
    bright_skw="Brightness, skewness",
    shade_pct="Crown in shade (%)",
    green_pct="Crown that is green (%)",
    exg_sd="Excess green, standard deviation",
    ngrdi_sd="Green–red index, standard deviation",
    ndvi_sd="NDVI, standard deviation",
)

# Each is twice the one before.
TEXTURE_SCALES_M = {"tex_25cm": 0.25, "tex_50cm": 0.5, "tex_1m": 1.0, "tex_2m": 2.0}
TEXTURE = tuple(Field(name, alias=f"Texture at {scale:g} m") for name, scale in TEXTURE_SCALES_M.items())

PHOTO_METRICS = (*BRIGHTNESS, *COLOUR, *VARIATION, *TEXTURE)

# What a model may learn from, and all that `treemetrics` can add.
ALL_METRICS = (*METRICS, *LEAF_OFF, *PHOTO_METRICS)
ALL_FIELDS = (POINT_COUNT, PIXEL_COUNT, PHOTO_COVER, *ALL_METRICS)
