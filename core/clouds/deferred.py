"""A list of tasks that are made only as they are handed out, since each carries a part of an index."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Task = TypeVar("Task")


class Deferred(Sequence[Task]):
    """`make(number, item)` for each of `items`."""

    def __init__(self, make: Callable[[int, Any], Task], items: Sequence[Any]) -> None:
        self._make, self._items = make, items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, number: Any) -> Any:
        return self._make(number, self._items[number])
