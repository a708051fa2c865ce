"""Builds a report as one HTML file. All that it is given is escaped, so users' text stays text."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterable, Sequence
from html import escape
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from ..runtime.dependencies import VERSION, require
from ..runtime.errors import CrownwiseError

# A cell of up to these many letters stays on one line.
_SHORT_NAME = 16


def format_value(value: object, decimals: int | None = None) -> str:
    """A value for print: a dash where unknown, and by default about three significant digits."""
    if not isinstance(value, Real):
        return "–" if value is None else str(value)
    number = float(value)
    if not math.isfinite(number):
        return "–"
    if decimals is None and (abs(number) >= 100 or isinstance(value, Integral)):
        decimals = 0
    elif decimals is None:
        decimals = 1 if abs(number) >= 10 else 2
    return f"{number:,.{decimals}f}"


class Page:
    """Add parts from top to bottom, then `save`."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = title
        self._parts = [f"<h1>{escape(title)}</h1>", f'<p class="subtitle">{escape(subtitle)}</p>']

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warnings(self, texts: Iterable[str]) -> None:
        self._parts.extend(f'<p class="warning">{escape(text)}</p>' for text in texts)

    def bullets(self, texts: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>")

    def readings(self, texts: Sequence[str]) -> None:
        if texts:
            self.heading("How the field data was read")
            self.bullets(texts)

    def headlines(self, cards: Iterable[tuple[str, object, str]]) -> None:
        """The main results, each as a label, a value and a note."""
        boxes = (
            f"<div><span>{escape(label)}</span><b>{escape(format_value(value))}</b><span>{escape(note)}</span></div>"
            for label, value, note in cards
        )
        self._parts.append(f'<div class="headlines">{"".join(boxes)}</div>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Numbers are rounded by `format_value`; pass text for any other form."""
        rows = list(rows)
        numeric = [all(_is_numeric(row[i]) for row in rows) for i in range(len(header))]

        def line(tag: str, cells: Sequence[object]) -> str:
            kinds = (
                "number" if right else "name" if len(str(cell)) <= _SHORT_NAME and tag == "td" else ""
                for right, cell in zip(numeric, cells)
            )
            opening = (f'<{tag} class="{kind}">' if kind else f"<{tag}>" for kind in kinds)
            tagged = (f"{start}{escape(format_value(cell))}</{tag}>" for start, cell in zip(opening, cells))
            return f"<tr>{''.join(tagged)}</tr>"

        body = "\n".join(line("td", row) for row in rows)
        self._parts.append(f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>")

    def figure(
        self, draw: Callable[[Any], None], caption: str, inches: tuple[float, float] = (7.5, 3.5)
    ) -> None:
        """A picture that `draw` puts on a Matplotlib figure. Without Matplotlib, a note stands in."""
        try:
            picture = require("matplotlib.figure").Figure(figsize=inches, dpi=130, constrained_layout=True)
        except CrownwiseError as error:
            self.text(f"A picture is missing here: {caption} {error}")
            return
        draw(picture)
        for axes in picture.axes:
            axes.spines["top"].set_visible(False)
            axes.spines["right"].set_visible(False)
        for label in picture.findobj(lambda artist: hasattr(artist, "set_parse_math")):
            # Matplotlib would read a plot name with dollar signs as a formula.
            label.set_text(label.get_text().replace("$", r"\$"))
        png = io.BytesIO()
        picture.savefig(png, format="png", metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        caption = escape(caption)
        self._parts.append(
            f'<figure><img alt="{caption}" style="width:{inches[0]}in" src="{source}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )

    def signature(self) -> None:
        lines = "".join(f"<span>{label}</span>" for label in ("Prepared by", "Date", "Signature"))
        self._parts.append(f'<div class="signature">{lines}</div>')

    def save(self, path: str | Path) -> None:
        style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
        head = f'<meta charset="utf-8"><title>{escape(self._title)}</title><style>{style}</style>'
        body = "\n".join([*self._parts, f"<footer>Made with Crownwise {VERSION}</footer>"])
        page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        Path(path).write_text(page, encoding="utf-8")


def _is_numeric(cell: object) -> bool:
    return not isinstance(cell, str) or not any(character.isalpha() for character in cell)
