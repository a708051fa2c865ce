"""How long work reports to its caller, and the resources that it may use."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.util import find_spec

from . import limits
from .errors import CancelledError, CrownwiseError

DEFAULT_TILE_SIZE = 1024
DEFAULT_SEED = 1

# Set by `jit` whenever a kernel has to be compiled.
compiling = threading.Event()

_log = logging.getLogger("crownwise")


class Feedback:
    """Where messages and progress go. This one uses `logging`, and never cancels."""

    def info(self, message: str) -> None:
        _log.info(message)

    def warn(self, message: str) -> None:
        _log.warning(message)

    def progress(self, fraction: float) -> None:
        _log.debug("%.0f%% done", 100 * fraction)

    def cancelled(self) -> bool:
        return False


@dataclass(frozen=True)
class Job:
    """Passed to every long function.

    Attributes:
        feedback: Gets messages and progress, and can cancel.
        threads: How many to use; 0 is one for each core.
        tile_size: The side of a tile in cells. Smaller tiles need less memory.
        scheduler: The address of a Dask scheduler to run on instead, such as `tcp://host:8786`.
        temporary_folder: Where working files go; empty is the system's.
    """

    feedback: Feedback = field(default_factory=Feedback)
    threads: int = 0
    tile_size: int = DEFAULT_TILE_SIZE
    scheduler: str = ""
    temporary_folder: str = ""
    span: tuple[float, float] = (0.0, 1.0)
    # Shared with every part of the job, so that a report can repeat the warnings and the repairs.
    warnings: list[str] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)
    _logged: set[str] = field(default_factory=set)
    _silent: bool = False

    def __post_init__(self) -> None:
        if not limits.MIN_TILE_SIZE <= self.tile_size <= limits.MAX_TILE_SIZE:
            raise CrownwiseError(
                f"TILE_SIZE must lie between {limits.MIN_TILE_SIZE} and {limits.MAX_TILE_SIZE} cells, "
                f"not {self.tile_size}. The default, {DEFAULT_TILE_SIZE}, suits most machines."
            )
        if not 0 <= self.threads <= limits.MAX_THREADS:
            raise CrownwiseError(f"THREADS must lie between 0 (all cores) and {limits.MAX_THREADS}.")

    @property
    def workers(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or cores or 1

    def info(self, message: str) -> None:
        """Logs a message, once however often it is repeated."""
        if not self._silent and message not in self._logged:
            self._logged.add(message)
            self.feedback.info(message)

    def warn(self, message: str) -> None:
        if not self._silent and message not in self.warnings:
            self.warnings.append(message)
            self.feedback.warn(message)

    def repaired(self, message: str) -> None:
        """Logs what was mended in an input, and over how much ground."""
        if not self._silent and message not in self.repairs:
            self.repairs.append(message)
            self.feedback.info(message)

    def read_as(self, message: str) -> None:
        """Logs how field data was understood."""
        if not self._silent and message not in self.readings:
            self.readings.append(message)
            self.feedback.info(message)

    def check(self) -> None:
        """Raises `CancelledError` if the user has asked to stop."""
        if compiling.is_set():
            compiling.clear()
            self.info("Compiling for this machine. That happens once; later runs start at once.")
        if self.feedback.cancelled():
            raise CancelledError

    def advance(self, fraction: float) -> None:
        """Reports the share of this job that is done, and checks for cancelling."""
        start, end = self.span
        if end > start:
            self.feedback.progress(start + (end - start) * min(fraction, 1.0))
        self.check()

    def part(self, start: float, end: float) -> Job:
        """The same job for a stage that fills the progress bar from `start` to `end`.

        A part of no length reports no progress, which suits inner loops.
        """
        first, last = self.span
        return replace(self, span=(first + (last - first) * start, first + (last - first) * end))

    def local(self, threads: int | None = None) -> Job:
        """The same job kept on this machine, for work on data already in memory."""
        return replace(self, scheduler="", threads=self.threads if threads is None else threads)

    def silent(self) -> Job:
        """The same job with progress and cancelling but no messages, for work that is merely tried."""
        return replace(self, _silent=True)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keeps NumPy's linear algebra from starting threads of its own inside ours.

    On small matrices they only wait for each other, and on a busy machine they do so for minutes.
    It takes effect where threadpoolctl is installed, as it is with scikit-learn.
    """
    if not find_spec("threadpoolctl"):
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield
