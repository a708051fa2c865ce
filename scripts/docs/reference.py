"""Writes docs/reference.md from the algorithms' own declarations."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsProcessingParameterDefinition

import crownwise
from crownwise.algorithms.framework.algorithm import GROUPS, Algorithm
from crownwise.algorithms.provider import Provider

PAGE = Path(crownwise.__file__).parent / "docs" / "reference.md"
INTRODUCTION = """\
# Algorithm reference

Generated from the algorithms by `scripts/python scripts/docs/reference.py`. Run one as
`qgis_process run crownwise:ID -- KEY=VALUE…`, or in a checkout as `scripts/run ID KEY=VALUE…`.
Parameters in **bold** must be given. [Layers](layers.md) describes the output fields.
"""
# Parameters that mean the same wherever they appear are described once.
COMMON = (
    *("TILE_SIZE", "THREADS", "SCHEDULER", "SEED", "Z_UNIT", "INPUT_KIND"),
    *("RED_BAND", "GREEN_BAND", "BLUE_BAND", "NIR_BAND", "SMOOTH_OUTLINES"),
)
TYPE_NAMES = {
    "source": "layer", "sink": "output layer", "rasterDestination": "output raster", "string": "text",
    "fileDestination": "output file", "folderDestination": "output folder", "boolean": "true or false",
    "pointcloud": "point-cloud layer",
}  # fmt: skip
HEADER = ["| Parameter | Takes | Default | Meaning |", "|---|---|---|---|"]


def reference(provider: Provider) -> str:
    own = [algorithm for algorithm in provider.algorithms() if isinstance(algorithm, Algorithm)]
    groups = {title: [a for a in own if a.groupId() == group] for group, title in GROUPS.items()}
    lines = [INTRODUCTION, "| Group | Algorithms |", "|---|---|"]
    for title, members in groups.items():
        lines.append(f"| {title} | {', '.join(f'[`{a.name()}`](#{a.name()})' for a in members)} |")
    common = {d.name(): d for algorithm in own for d in algorithm.parameterDefinitions()}
    lines += ["", "## Common parameters", "", *HEADER, *(_row(common[name]) for name in COMMON)]
    for title, members in groups.items():
        lines += ["", f"## {title}", *(line for algorithm in members for line in _section(algorithm))]
    return "\n".join(lines) + "\n"


def _section(algorithm: Algorithm) -> Iterator[str]:
    definitions = algorithm.parameterDefinitions()
    yield from ("", f"### {algorithm.name()}", "", f"**{algorithm.title}.** {algorithm.help_}", "")
    if algorithm.citation:
        yield from (f"Method: {algorithm.citation}", "")
    yield from (*HEADER, *(_row(definition) for definition in definitions if definition.name() not in COMMON))
    if common := [f"`{definition.name()}`" for definition in definitions if definition.name() in COMMON]:
        yield from ("", f"Also [takes](#common-parameters) {', '.join(common)}.")
    values = (
        output for output in algorithm.outputDefinitions() if not algorithm.parameterDefinition(output.name())
    )
    if returned := [f"`{output.name()}` ({output.description()})" for output in values]:
        yield from ("", f"Also returns {', '.join(returned)}.")


def _row(definition: Any) -> str:
    default = definition.defaultValue()
    needed = default is None and not definition.flags() & QgsProcessingParameterDefinition.Flag.FlagOptional
    name = f"**`{definition.name()}`**" if needed else f"`{definition.name()}`"
    takes = TYPE_NAMES.get(definition.type(), definition.type())
    if definition.type() == "enum":
        takes = ", ".join(f"`{option}`" for option in definition.options())
    shown = "" if default is None else str(default).lower() if isinstance(default, bool) else str(default)
    meaning = (
        f"{definition.description()}. {definition.help()}".strip().replace("|", "\\|").replace("\n", " ")
    )
    return f"| {name} | {takes} | {shown} | {meaning} |"


if __name__ == "__main__":
    application = QgsApplication([], False)
    application.initQgis()
    provider = Provider()
    application.processingRegistry().addProvider(provider)
    PAGE.write_text(reference(provider), encoding="utf-8")
    application.exitQgis()
