"""What a detector implements, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ..data.fields import Field
from ..data.scene import Detection, Scene
from ..io.source import Source
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from ..runtime.parameters import Settings
from .declaration import Detector

if TYPE_CHECKING:
    from ..data.trees import Trees
    from .training_set import TrainingSet

Prepared = TypeVar("Prepared")


@dataclass(frozen=True)
class Fit:
    """A method that has learned from examples.

    `held_out` maps the index of each example in a fold to the trees found in it by a fit that never saw
    that fold. With it, training is complete. Without it, training searches the declared parameters
    next, and calls `fit` again for each fold. `notes` are sentences for the report.
    """

    method: Method[Any]
    held_out: Mapping[int, Trees] | None = None
    notes: Sequence[str] = ()


class Method(ABC, Generic[Prepared]):
    """A detector with its settings, and whatever it has `learned` that no parameter can hold.

    It never changes once made, so that threads can share it, and it pickles.
    """

    # The settings that `prepare` depends on besides the cell size. Training caches by them.
    prepared_by: tuple[str, ...] = ()
    # About how many nanoseconds `detect` takes for each cell. Training plans its evaluations by it.
    cost: float = 40.0

    def __init__(self, detector: Detector, kind: str, settings: Settings, learned: Any = None) -> None:
        self.detector, self.kind, self.settings, self.learned = detector, kind, settings, learned

    def with_params(self, learned: Any = None, **settings: Any) -> Method[Prepared]:
        """The same method with some settings, or what it has learned, replaced."""
        kept = self.learned if learned is None else learned
        return self.detector.method(self.kind, {**self.settings, **settings}, kept)

    def cell_for(self, native: float) -> float:
        """The cell size to work in, for input of cell size `native`."""
        wanted = self.settings["working_cell"] or native
        return wanted if wanted > 1.1 * native else native

    def adapted(self, source: Source, job: Job) -> Method[Prepared]:
        """The method with whatever it estimates once from the whole raster filled in.

        `source` is as the user gave it; `source.at(self.cell_for(source.grid.cell))` is what `prepare` gets.
        """
        return self

    def fit(self, study: TrainingSet, job: Job) -> Fit:
        """Learns whatever a search of the declared parameters cannot. The result is `adapted` afterwards.

        A `CrownwiseError` says that the method does not suit these examples, and `auto` passes it over.
        """
        return Fit(self)

    @property
    def needs_heights(self) -> bool:
        """Whether, on a photo, it cannot run without a canopy height model."""
        return False

    @property
    def extra_fields(self) -> Sequence[Field]:
        return ()

    @abstractmethod
    def margin(self, cell: float) -> float:
        """The metres around a tile that decide the trees in it, crowns included."""

    @abstractmethod
    def prepare(self, scene: Scene) -> Prepared:
        """The part of the work that most settings do not affect."""

    @abstractmethod
    def detect(self, prepared: Prepared, crowns: bool = True) -> Detection:
        """Finds the trees. Without `crowns` it may skip drawing them, but the tops must be the same."""

    def to_dict(self) -> Any:
        """`learned` as a model file holds it: dictionaries, lists, arrays and numbers."""
        return self.learned

    @classmethod
    def from_dict(cls, entry: JsonField) -> Any:
        """`learned` from a model file, checked in full."""
        return None
