"""Names as people type them."""

from __future__ import annotations

import unicodedata


def label_key(text: str) -> str:
    """What a name is compared by: without case, spacing, a closing full stop, or the zeros of 007."""
    key = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    key = key.rstrip(".") or key
    return key.lstrip("0") or "0" if key.isdecimal() else key
