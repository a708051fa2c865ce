"""Names as people type them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_PLAIN_LETTERS = str.maketrans("øłı", "oli")


def label_key(text: str) -> str:
    """What a name is compared by: without case, spacing, a closing full stop, or the zeros of 007."""
    key = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    key = key.rstrip(".") or key
    return key.lstrip("0") or "0" if key.isdecimal() else key


def encode_labels(texts: Iterable[str]) -> tuple[list[int], list[str]]:
    """A code for each text, and the first spelling of each code. Empty text is -1."""
    texts = list(texts)
    names: list[str] = []
    code_of_key, code_of_text = {"": -1}, {}
    for text in dict.fromkeys(texts):
        code_of_text[text] = code_of_key.setdefault(label_key(text), len(names))
        if code_of_text[text] == len(names):
            names.append(text)
    return [code_of_text[text] for text in texts], names


def name_key(name: str) -> str:
    """A name without the differences of case, spacing and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", label_key(name))) or name


def plain_words(text: str) -> list[str]:
    """The words of a text as a keyboard without accents would have them: Höhe and Hoehe are both hohe."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN_LETTERS))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[aou])e(?=[^\W_])", "", bare))
