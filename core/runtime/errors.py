"""The two ways in which a run ends early on purpose."""

from __future__ import annotations

from collections.abc import Iterable


class CrownwiseError(Exception):
    """A problem that the user can mend. The message names the cause and the cure."""


class CancelledError(Exception):
    """The user stopped the run."""


def listing(names: Iterable[object], most: int = 10) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
