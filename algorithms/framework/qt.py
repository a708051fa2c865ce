"""All that differs between Qt 5 and Qt 6, and translation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.PyQt.QtCore import QCoreApplication

PLUGIN_FOLDER = Path(__file__).parents[2]


def tr(text: str) -> str:
    return QCoreApplication.translate("Crownwise", text)


def is_null(value: Any) -> bool:
    """Whether a value from QGIS is NULL, which Qt 5 gives as a QVariant and Qt 6 as None."""
    return value is None or (type(value).__name__ == "QVariant" and value.isNull())
