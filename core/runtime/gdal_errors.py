"""GDAL's failures as ours, whether or not another plugin has switched its exceptions on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from osgeo import gdal

from .errors import CrownwiseError

WRITE_CURE = "Check that the disk has room and that the folder can be written to."


@contextmanager
def gdal_errors(problem: str, cure: str) -> Iterator[None]:
    """Raises `CrownwiseError` if GDAL fails inside the block, and keeps GDAL off the console."""
    failures: list[str] = []

    def collect(level: int, _number: int, message: str) -> None:
        if level >= gdal.CE_Failure:
            failures.append(message)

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
    return gdal_errors(f"{name} could not be read", "It is damaged or incomplete; copy it again.")
