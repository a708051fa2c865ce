"""Keeps out of the log what methods say while they are merely tried."""

from __future__ import annotations

from dataclasses import replace

from ..runtime.job import Feedback, Job


def quietly(job: Job) -> Job:
    """The same job with progress and cancelling, but no messages."""
    return replace(job, feedback=_Quiet(job.feedback), warnings=[], _said=set())


class _Quiet(Feedback):
    def __init__(self, feedback: Feedback) -> None:
        self._feedback = feedback

    def info(self, message: str) -> None:
        """Says nothing."""

    def warn(self, message: str) -> None:
        """Says nothing."""

    def progress(self, fraction: float) -> None:
        self._feedback.progress(fraction)

    def cancelled(self) -> bool:
        return self._feedback.cancelled()
