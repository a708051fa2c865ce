"""Starts or updates a translation: scripts/python scripts/docs/translation.py LANGUAGE.

Texts are declared as plain strings and translated where they are shown, so Qt's own scanner would
miss them. This builds every dialog instead, and notes what it asks for.
"""

from __future__ import annotations

import sys
from pathlib import Path
from xml.etree import ElementTree

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QTranslator

from crownwise.algorithms.provider import Provider
from crownwise.core.accuracy.workflow import MARK_FIELDS
from crownwise.core.data.fields import (
    BIOMASS_FIELDS,
    DBH_SOURCE,
    EQUATION_USED,
    GRID_CELL,
    STEMS_FIELD,
    TREE_FIELDS,
)
from crownwise.core.detectors.template_matching.manual_labels import CANDIDATE_FIELDS
from crownwise.core.metrics.trees.fields import LEAF_OFF, METRICS, POINT_COUNT
from crownwise.core.simulation.files import PLOT_FIELDS, STEM_FIELDS
from crownwise.core.stands.fields import CLASS_FIELDS, FURTHER_FIELDS, STAND_FIELDS, TOTAL_FIELDS

CONTEXT = "Crownwise"
# The fields of the output layers, whose aliases are translated too.
FIELDS = (
    *TREE_FIELDS, STEMS_FIELD, *BIOMASS_FIELDS, DBH_SOURCE, EQUATION_USED,
    POINT_COUNT, *METRICS, *LEAF_OFF, *STAND_FIELDS, GRID_CELL, *FURTHER_FIELDS,
    *CLASS_FIELDS, *TOTAL_FIELDS, *MARK_FIELDS, *CANDIDATE_FIELDS, *STEM_FIELDS, *PLOT_FIELDS,
)  # fmt: skip


class Recorder(QTranslator):
    def __init__(self) -> None:
        super().__init__()
        self.texts: set[str] = set()

    def translate(self, context: str, text: str, disambiguation: str | None = None, count: int = -1) -> str:
        if context == CONTEXT and text:
            self.texts.add(text)
        return text


def dialog_texts() -> set[str]:
    recorder = Recorder()
    QgsApplication.installTranslator(recorder)
    provider = Provider()
    provider.refreshAlgorithms()
    for algorithm in provider.algorithms():
        algorithm.displayName(), algorithm.group(), algorithm.tags(), algorithm.shortHelpString()
    QgsApplication.removeTranslator(recorder)
    return recorder.texts


def field_aliases() -> set[str]:
    return {field.alias for field in FIELDS if field.alias}


def update(path: Path, language: str) -> None:
    """Lists every text, keeping the translations that the file already has."""
    messages = ElementTree.parse(path).iter("message") if path.exists() else ()
    known = {message.findtext("source"): message for message in messages}
    root = ElementTree.Element("TS", version="2.1", language=language)
    context = ElementTree.SubElement(root, "context")
    ElementTree.SubElement(context, "name").text = CONTEXT
    for text in sorted(dialog_texts() | field_aliases()):
        if text not in known:
            known[text] = ElementTree.Element("message")
            ElementTree.SubElement(known[text], "source").text = text
            ElementTree.SubElement(known[text], "translation", type="unfinished")
        context.append(known[text])
    ElementTree.indent(root)
    path.parent.mkdir(exist_ok=True)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    application = QgsApplication([], False)
    target = Path(__file__).resolve().parents[2] / "i18n" / f"crownwise_{sys.argv[1]}.ts"
    update(target, sys.argv[1])
    print(f"Translate {target} in Qt Linguist, then compile it with lrelease.")
