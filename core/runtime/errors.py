"""The two ways in which a run ends early on purpose, and GDAL's failures turned into one of them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

WRITE_CURE = "Check that the disk has room and that the folder can be written to."
READ_CURE = "It is damaged or incomplete; copy it again."


class CrownwiseError(Exception):
    """A problem that the user can mend. The message names the cause and the cure."""


class CancelledError(Exception):
    """The user stopped the run."""


def listing(names: Iterable[object], limit: int = 10) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def require_choice(parameter: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise CrownwiseError(f"{parameter} cannot be {value}. Choose one of: {listing(choices, 30)}.")


@contextmanager
def gdal_errors(problem: str, cure: str, fatal_warnings: Collection[str] = ()) -> Iterator[None]:
    """Raises `CrownwiseError` if GDAL fails inside the block, and keeps GDAL off the console.

    It works whether or not another plugin has switched GDAL's exceptions on. A warning that holds one of
    the lower-case `fatal_warnings` counts as a failure.
    """
    from osgeo import gdal

    failures: list[str] = []

    def collect(level: int, _number: int, message: str) -> None:
        if level >= gdal.CE_Failure:
            failures.append(message)
        elif level == gdal.CE_Warning and any(text in message.lower() for text in fatal_warnings):
            # What follows in brackets is advice to programmers.
            failures.append(message.split(" (")[0])

    gdal.PushErrorHandler(collect)
    try:
        yield
    except RuntimeError as error:
        failures.append(str(error))
    except (AttributeError, TypeError, ValueError):
        # With exceptions off a failed call returns None, and the next line trips over that.
        if not failures:
            raise
    finally:
        gdal.PopErrorHandler()
    if failures:
        raise CrownwiseError(f"{problem} ({failures[0].strip().rstrip('.')}). {cure}")


def writing(name: str) -> AbstractContextManager[None]:
    return gdal_errors(f"{name} could not be written", WRITE_CURE)


def reading(name: str) -> AbstractContextManager[None]:
    # The JPEG decoder only warns where its data ends early, and paints the rest grey.
    return gdal_errors(f"{name} could not be read", READ_CURE, ("premature end", "bad huffman code"))
