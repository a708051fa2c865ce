"""What a detector says of itself. Nothing here imports NumPy or Numba, so QGIS starts without them."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..runtime.errors import CrownwiseError
from ..runtime.parameters import Parameter, PerKind, Settings, settle

if TYPE_CHECKING:
    from .method import Method

KIND_NAMES = {"chm": "a canopy height model", "photo": "a photo"}


def working_cell(default: PerKind, search: PerKind = None) -> Parameter:
    """The parameter `working_cell`, which every detector has. Training tries each size in `search`."""
    return Parameter(
        "working_cell",
        "Working cell size",
        default,
        "Finer input is averaged to this size first. Lower it for small trees on very fine input.",
        unit="m",
        limits=(0.005, 30.0),
        search=search,
        advanced=True,
    )


@dataclass(frozen=True)
class Detector:
    """A method of finding trees in a raster.

    `implementation` names its `Method` as `module:Class` within the detector's own package.
    `algorithm` is the id of its own Processing algorithm; without one it runs only from a model.
    `least_trees` is how many reference trees it needs to learn well; with none, plot counts will do.
    `crown_parameters` move no top, so training searches them only where the reference has crowns.
    """

    name: str
    title: str
    help: str
    citation: str
    kinds: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    implementation: str
    algorithm: str = ""
    tags: tuple[str, ...] = ()
    least_trees: int = 0
    crown_parameters: tuple[str, ...] = ()

    def method_class(self) -> type[Method[Any]]:
        module, _, name = self.implementation.partition(":")
        return getattr(importlib.import_module(f"{__package__}.{self.name}.{module}"), name)

    def method(self, kind: str, settings: Settings | None = None, learned: Any = None) -> Method[Any]:
        """The method set up for one kind of input, with defaults for whatever `settings` lacks."""
        self.require_kind(kind)
        return self.method_class()(self, kind, settle(self.parameters, kind, settings or {}), learned)

    def require_kind(self, kind: str) -> None:
        from . import detectors

        if kind not in self.kinds:
            others = ", ".join(d.algorithm for d in detectors().values() if kind in d.kinds and d.algorithm)
            raise CrownwiseError(
                f"{self.title} needs {KIND_NAMES[self.kinds[0]]}, and the input is {KIND_NAMES[kind]}. "
                f"For that, use detecttrees or one of: {others}."
            )
