"""Numbers as people type them into spreadsheets."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..runtime.errors import CrownwiseError

BLANKS = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#nv",
        "#n/d",
        "nd",
        "n.d.",
        "n/d",
        "k.a.",
        "s/d",
        "nan",
        "null",
        "none",
    }
    | {"missing", "unknown", "not measured", "?", ".", "-", "--", "---", "–", "—"}
)

_PATTERNS = {
    mark: re.compile(rf"[+-]?(?=[.,]?\d)([1-9]\d{{0,2}}(\{other}\d{{3}})+|\d*)(\{mark}\d*)?(e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}


def parse_numbers(values: Sequence[object], where: str, decimal_mark: str = "") -> np.ndarray:
    """Floats from one column, NaN where blank. The column as a whole decides its decimal mark.

    Where it could be either, `decimal_mark` decides. Without one, 1,234 is refused, and so is
    1.234 where other values are in the hundreds.
    """
    texts = [_tidied(value) for value in values]
    marks = decimal_marks(texts)
    if not marks:
        odd = [(row, text) for row, text in enumerate(texts, 1) if text and not decimal_marks([text])]
        if not odd:
            raise CrownwiseError(
                f"{where} mixes decimal points and decimal commas. Use one of them throughout."
            )
        row = odd[0][0]
        raise CrownwiseError(
            f"{where} holds '{values[row - 1]}' in row {row}. Put a number there, or leave it empty."
        )
    if len(marks) > 1 and not decimal_mark and (unclear := next((t for t in texts if "," in t), None)):
        raise CrownwiseError(
            f"{where} holds '{unclear}', where the comma may mark decimals or thousands. "
            "Write the numbers with a decimal point and no thousands separator."
        )
    dotted = len(marks) > 1 and not decimal_mark and next((t for t in texts if "." in t), None)
    if dotted and any(re.fullmatch(r"\d{3}", text) for text in texts):
        raise CrownwiseError(
            f"{where} holds '{dotted}' among numbers in the hundreds, so the point may mark thousands. "
            "Write the numbers with no thousands separator."
        )
    mark = decimal_mark if len(marks) > 1 and decimal_mark else marks[0]
    other = "," if mark == "." else "."
    return np.array([text.replace(other, "").replace(mark, ".") or "nan" for text in texts], float)


def decimal_marks(values: Sequence[object]) -> str:
    """The decimal marks, of point and comma, with which every value is a number or blank."""
    texts = set(map(_tidied, values)) - {""}
    return "".join(mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, texts)))


def _tidied(value: object) -> str:
    # None reads as "none", which is blank.
    text = unicodedata.normalize("NFKC", str(value)).strip().lower().replace("−", "-").lstrip("'")
    return "" if text in BLANKS else re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", text)
