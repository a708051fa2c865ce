"""How results look when they load: colours, and the aliases of fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...core.fields import Field


def style_on_load(details: Any, style: str, fields: Sequence[Field]) -> None:
    del details, style, fields
