"""The tiling engine: cuts a grid into tiles with margins, and runs a function over them in order."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import NamedTuple, TypeVar

from ..geometry.grid import Window
from ..runtime import limits
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .cluster import open_cluster

Task = TypeVar("Task")
Result = TypeVar("Result")

_POLL_SECONDS = 0.1
_TASKS_AHEAD_PER_WORKER = 3


class Tile(NamedTuple):
    """`core` is the part that the tile answers for; `padded` adds the margin that it must read."""

    core: Window
    padded: Window
    # The tile's row and column among all tiles.
    place: tuple[int, int]


def plan_tiles(extent: Window, size: int, margin: int, filled: Iterable[Window] | None = None) -> list[Tile]:
    """Tiles in reading order whose cores share no cell and cover all that is `filled`.

    Empty space gets no tile, and a partly filled tile shrinks to what it holds.
    """
    if margin > limits.MAX_MARGIN_CELLS or (size + 2 * margin) ** 2 > limits.MAX_TILE_CELLS:
        raise CrownwiseError(
            f"Tiles of {size} cells with the margin of {margin} cells that these settings need are too large "
            f"(the limits are a margin of {limits.MAX_MARGIN_CELLS} and {limits.MAX_TILE_CELLS:,} cells a "
            "tile). Use larger cells, smaller crown and window sizes, or a smaller TILE_SIZE."
        )
    cores: dict[tuple[int, int], Window] = {}
    for window in [extent] if filled is None else filled:
        for place, piece in _cut(window & extent, size):
            cores[place] = cores[place] | piece if place in cores else piece
    return [Tile(core, core.grown(margin), place) for place, core in sorted(cores.items())]


def _cut(window: Window, size: int) -> Iterator[tuple[tuple[int, int], Window]]:
    if not window.cells:
        return
    if window.cells > limits.MAX_TILES * size**2:
        raise CrownwiseError(
            f"An area of {window.cols:,} by {window.rows:,} cells makes more than {limits.MAX_TILES:,} tiles. "
            "Check the cell size and the CRS, or raise TILE_SIZE."
        )
    for row in range(window.row // size, (window.bottom - 1) // size + 1):
        for col in range(window.col // size, (window.right - 1) // size + 1):
            yield (row, col), window & Window(row * size, col * size, size, size)


def run_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], job: Job, files: Iterable[str] = ()
) -> Iterator[Result]:
    """Yields `function(task)` for each task, as `run_calls` does."""
    return run_calls((partial(function, task) for task in tasks), len(tasks), job, files)


def run_calls(
    calls: Iterator[Callable[[], Result]], count: int, job: Job, files: Iterable[str] = ()
) -> Iterator[Result]:
    """Yields the results of `count` calls in order, with progress and cancelling.

    Only a few are made and run ahead of the consumer, so memory stays flat while writing overlaps computing.
    On a cluster the calls must pickle, and every worker must see `files`.
    """
    with open_cluster(job, list(files)) if job.scheduler else _Threads(job.workers) as pool:
        running = deque(map(pool.submit, itertools.islice(calls, _TASKS_AHEAD_PER_WORKER * pool.workers)))
        for done in range(count):
            job.check()
            while not futures.wait([running[0]], _POLL_SECONDS).done:
                job.check()
                pool.check()
            result = running.popleft().result()
            running.extend(map(pool.submit, itertools.islice(calls, 1)))
            job.advance((done + 1) / count)
            yield result


def run_side_by_side(task: Callable[[int, Job], Result], count: int, job: Job) -> Iterator[Result]:
    """Yields `task(number, job)` for `count` numbers, as for folds. Each gets its share of the threads."""
    share = job.part(0, 0).local(math.ceil(job.workers / count))
    return run_tasks(lambda number: task(number, share), range(count), job.local())


class _Threads(futures.ThreadPoolExecutor):
    def __init__(self, workers: int) -> None:
        super().__init__(workers, thread_name_prefix="crownwise")
        self.workers = workers

    def check(self) -> None:
        """Threads, unlike a cluster's workers, cannot go missing."""

    def __exit__(self, *exception: object) -> None:
        # A task that is compiling cannot be interrupted, and the user should not have to wait for it.
        self.shutdown(wait=False, cancel_futures=True)
