"""Crownwise: tree crowns, stems, biomass and carbon from photos and LiDAR."""

from __future__ import annotations


def classFactory(iface: object) -> object:  # noqa: N802
    """The entry point that QGIS calls."""
    from .algorithms.plugin import Plugin

    return Plugin(iface)
