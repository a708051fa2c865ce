"""How results look when they load: their colours, and the aliases of their fields."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsColorRampShader,
    QgsFillSymbol,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsGraduatedSymbolRenderer,
    QgsMarkerSymbol,
    QgsPalettedRasterRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterShader,
    QgsRendererCategory,
    QgsRendererRange,
    QgsSingleBandPseudoColorRenderer,
    QgsSingleSymbolRenderer,
    QgsSymbolLayerUtils,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor

from ...core.data.fields import Field
from ...core.reports.colours import BLUE, GREEN, GREY, ORANGE, VERMILION
from .crs import adopt_crs
from .qt import tr

# Bright, so that it stands out on a dark green photo, and ordered by lightness for every reader.
_OVER_PHOTO = ("#fcffa4", "#fac228", "#f57d15", "#d44842", "#9f2a63", "#65156e")
_CANOPY = ("#f7f4e9", "#d9e8a3", "#8fc76b", "#3d9a53", "#11683f", "#05352b")
_TERRAIN = ("#3f6f4f", "#a9b97a", "#e9dca4", "#b8895a", "#f5f1ec")
_INDEX = ("#8c510a", "#dfc27d", "#f5f5f5", "#80cdc1", "#01665e")
_GOOD, _BAD, _ABSENT = (BLUE, "circle"), (VERMILION, "square"), (ORANGE, "triangle")
_MARKERS = {"hit": _GOOD, "right": _GOOD, "false": _BAD, "wrong": _BAD, "miss": _ABSENT, "": _ABSENT}
_FAINT = 0.15
_UNITS = {"height_m": "m", "crown_d_m": "m wide", "agb_kg": "kg", "agb_t_ha": "t/ha", "trees_ha": "stems/ha"}


def style_on_load(details: Any, style: str, fields: Sequence[Field]) -> None:
    """Has QGIS style a layer once it has loaded it."""
    styler = _Styler(style, fields)
    details.setPostProcessor(styler)
    # QGIS takes the C++ half only. Were the Python half collected, its method would never be called.
    _waiting.append(styler)


class _Styler(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: str, fields: Sequence[Field]) -> None:
        super().__init__()
        self._style, self._fields = style, fields

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        if problem := apply_style(layer, self._style, self._fields):
            feedback.pushWarning(problem)


def apply_style(layer: Any, style: str, fields: Sequence[Field]) -> str:
    """Says what went wrong, and never raises: QGIS calls it unguarded, and would leave the dialog hanging."""
    try:
        adopt_crs(layer)
        if isinstance(layer, QgsVectorLayer):
            for field in fields:
                if field.alias and (index := layer.fields().lookupField(field.name)) >= 0:
                    layer.setFieldAlias(index, tr(field.alias))
        if style in STYLES and layer.isSpatial():
            if isinstance(layer, QgsVectorLayer):
                # Should the style fail, QGIS's own opaque one would hide all else.
                layer.setRenderer(QgsSingleSymbolRenderer(_symbol(layer, QColor(GREEN), _FAINT)))
            layer.setRenderer(STYLES[style](layer))
            layer.triggerRepaint()
    except Exception as error:
        return f"A layer is complete, but could not be given its colours ({error})."
    return ""


_waiting: list[_Styler] = []


def _ramp(colours: Sequence[str]) -> QgsGradientColorRamp:
    stops = [QgsGradientStop(i / (len(colours) - 1), QColor(colour)) for i, colour in enumerate(colours)]
    return QgsGradientColorRamp(QColor(colours[0]), QColor(colours[-1]), False, stops[1:-1])


def _symbol(layer: QgsVectorLayer, colour: QColor, opacity: float = 0.45, shape: str = "circle") -> Any:
    solid = QgsSymbolLayerUtils.encodeColor(colour)
    if layer.geometryType() == QgsWkbTypes.GeometryType.PointGeometry:
        return QgsMarkerSymbol.createSimple(
            {"name": shape, "color": solid, "outline_color": "white", "size": "2.4"}
        )
    fill = QColor(colour)
    fill.setAlphaF(opacity)
    translucent = QgsSymbolLayerUtils.encodeColor(fill)
    return QgsFillSymbol.createSimple({"color": translucent, "outline_color": solid, "outline_width": "0.25"})


def _graduated(names: Sequence[str], colours: Sequence[str], opacity: float, layer: QgsVectorLayer) -> Any:
    """Round classes of the first of these fields that has values."""
    for name in names:
        unit = _UNITS[name]
        index = layer.fields().lookupField(name)
        low, high = layer.minimumValue(index), layer.maximumValue(index)
        # For a field of NULLs, some providers give NULL, and others the ends of the type's range, swapped.
        if not (isinstance(low, (int, float)) and isinstance(high, (int, float)) and 0 <= high - low < 1e15):
            continue
        breaks = _doubling_breaks(low, high) if name == "agb_kg" else _round_breaks(low, high)
        ramp, last = _ramp(colours), max(len(breaks) - 2, 1)
        ranges = [
            QgsRendererRange(a, b, _symbol(layer, ramp.color(i / last), opacity), f"{a:,g} – {b:,g} {unit}")
            for i, (a, b) in enumerate(zip(breaks, breaks[1:]))
        ]
        # A feature with no value would otherwise not be drawn at all.
        unknown = breaks[0] - 1
        ranges.append(QgsRendererRange(unknown, unknown, _symbol(layer, QColor(GREY), _FAINT), tr("unknown")))
        return QgsGraduatedSymbolRenderer(f'coalesce("{name}", {unknown})', ranges)
    return QgsSingleSymbolRenderer(_symbol(layer, QColor(colours[1]), _FAINT))


def _stands(layer: QgsVectorLayer) -> Any:
    """A lone stand has no other to be compared with, and would only veil the crowns."""
    opacity = _FAINT if layer.featureCount() == 1 else 0.55
    return _graduated(("agb_t_ha", "trees_ha"), _CANOPY[1:], opacity, layer)


def _round_breaks(low: float, high: float) -> list[float]:
    rough = (high - low) / 7 or 1.0
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return [step * i for i in range(math.floor(low / step), math.floor(high / step) + 2)]


def _doubling_breaks(low: float, high: float) -> list[float]:
    """For tree biomass, where a few giants would leave nearly all trees in the first of equal classes."""
    steps = [factor * 10.0**power for power in range(-3, 12) for factor in (1, 2, 5)]
    last = next((i for i, step in enumerate(steps) if step >= high), len(steps) - 1)
    return [min(low, 0), *steps[max(last - 6, 0) : last + 1]]


def _categorized(name: str, labels: Mapping[str, str], layer: QgsVectorLayer) -> Any:
    categories = []
    for value, label in labels.items():
        colour, shape = _MARKERS[value]
        categories.append(QgsRendererCategory(value, _symbol(layer, QColor(colour), shape=shape), tr(label)))
    return QgsCategorizedSymbolRenderer(name, categories)


def _pseudocolour(colours: Sequence[str], layer: Any, is_height: bool = False) -> Any:
    provider = layer.dataProvider()
    low, high = provider.cumulativeCut(1, 0.005, 0.995, layer.extent(), 1_000_000)
    # A sample of a mostly empty mosaic may meet no data at all.
    if not high > low:
        low, high = 0.0, 40.0 if is_height else 1.0
    elif is_height:
        low = 0.0
    ramp = QgsColorRampShader(low, high, _ramp(colours))
    steps = (low + (high - low) * i / (len(colours) - 1) for i in range(len(colours)))
    ramp.setColorRampItemList(
        [QgsColorRampShader.ColorRampItem(v, QColor(c), f"{v:.3g}") for v, c in zip(steps, colours)]
    )
    shader = QgsRasterShader(low, high)
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(provider, 1, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    return renderer


def _mask(layer: Any) -> Any:
    colour = QColor(GREEN)
    colour.setAlphaF(0.6)
    return QgsPalettedRasterRenderer(
        layer.dataProvider(), 1, [QgsPalettedRasterRenderer.Class(1, colour, tr("trees"))]
    )


STYLES: dict[str, Callable[[Any], Any]] = {
    "crowns": partial(_graduated, ("height_m", "crown_d_m"), _OVER_PHOTO, 0.35),
    "tops": partial(_graduated, ("height_m", "crown_d_m"), _OVER_PHOTO, 1.0),
    "biomass": partial(_graduated, ("agb_kg", "crown_d_m"), _OVER_PHOTO, 0.45),
    "stands": _stands,
    "plots": lambda layer: QgsSingleSymbolRenderer(_symbol(layer, QColor(BLUE), _FAINT)),
    "assessment": partial(_categorized, "result", {"hit": "hit", "miss": "missed", "false": "false"}),
    "candidates": partial(_categorized, "label", {"right": "right", "wrong": "wrong", "": "not marked"}),
    "chm": partial(_pseudocolour, _CANOPY, is_height=True),
    "elevation": partial(_pseudocolour, _TERRAIN),
    "index": partial(_pseudocolour, _INDEX),
    "mask": _mask,
}
