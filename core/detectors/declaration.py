"""What a detector says of itself. Nothing here imports NumPy or Numba, so QGIS starts without them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..runtime.errors import CrownwiseError
from ..runtime.parameters import Parameter, PerKind, Settings, setting

if TYPE_CHECKING:
    from .method import Method

KIND_NAMES = {"chm": "a canopy height model", "photo": "a photo", "points": "a point cloud"}


class DetectorSettings(Settings):
    """Every detector declares `working_cell`, with `cell_setting`, at the place that suits its dialog."""

    working_cell: float | None


def cell_setting(default: PerKind, search: PerKind = None) -> Any:
    """Declares `working_cell`. Training tries each size in `search`."""
    return setting(
        "Working cell size",
        default,
        "Finer input is averaged to this size first. Lower it for small trees on very fine input.",
        unit="m",
        limits=(0.005, 30.0),
        search=search,
        advanced=True,
    )


def min_height_setting(help: str, default: float = 2.0, advanced: bool = False) -> Any:
    """Declares `min_height`, which MIN_HEIGHT replaces in training and in a saved model."""
    return setting("Lowest tree", default, help, unit="m", limits=(0.0, 100.0), advanced=advanced)


@dataclass(frozen=True)
class Detector:
    """A method of finding trees in a raster, or in the points of a cloud.

    `load_method` imports its `Method`, and with that NumPy and Numba, once the method is needed.
    `algorithm` is the id of its own Processing algorithm; without one it runs only from a model.
    `min_trees` is how many reference trees it needs to learn well; with none, plot counts will do.
    `min_trees_on_photo` replaces it where the method starts from the photo network.
    `crown_parameters` move no top, so training searches them only where the reference has crowns.
    """

    name: str
    title: str
    help: str
    citation: str
    kinds: tuple[str, ...]
    settings_class: type[DetectorSettings]
    load_method: Callable[[], type[Method]]
    algorithm: str = ""
    tags: tuple[str, ...] = ()
    min_trees: int = 0
    min_trees_on_photo: int = 0
    crown_parameters: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.settings_class.parameters()

    def method(self, kind: str, settings: Mapping[str, Any] | None = None, learned: Any = None) -> Method:
        """The method set up for one kind of input, with defaults for whatever `settings` lacks."""
        self.require_kind(kind)
        return self.load_method()(self, kind, self.settings_class.from_dict(settings or {}, kind), learned)

    def kind_among(self, offered: Sequence[str]) -> str:
        """The first that it takes of the kinds that a source offers, or else the first of all."""
        return next((kind for kind in offered if kind in self.kinds), offered[0])

    def changed_settings(self, kind: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Those that differ from their defaults, which is all that a dialog can tell of what the user set."""
        return {
            each.name: settings[each.name]
            for each in self.parameters
            if settings[each.name] not in (None, each.default_for(kind))
        }

    def require_kind(self, kind: str) -> None:
        from .registry import DETECTORS

        if kind not in self.kinds:
            others = ", ".join(d.algorithm for d in DETECTORS.values() if kind in d.kinds and d.algorithm)
            raise CrownwiseError(
                f"{self.title} needs {KIND_NAMES[self.kinds[0]]}, and the input is {KIND_NAMES[kind]}. "
                f"For that, use detecttrees or one of: {others}."
            )
