"""What a detector implements, and what it returns."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ..data.fields import Field
from ..data.scene import Detection, Scene
from ..io.source import Source
from ..runtime.errors import listing
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from .declaration import KIND_NAMES, Detector, DetectorSettings

if TYPE_CHECKING:
    from .training_plots import TrainingSet

MethodSettings = TypeVar("MethodSettings", bound=DetectorSettings)
Prepared = TypeVar("Prepared")
SameMethod = TypeVar("SameMethod", bound="Method")


@dataclass(frozen=True)
class FittedMethod:
    """A method that has learned from plots, with sentences for the report on what it learned."""

    method: Method
    notes: Sequence[str] = ()


class Method(ABC, Generic[MethodSettings, Prepared]):
    """A detector with its settings, and whatever it has `learned` that no parameter can hold.

    A subclass that learns states the type, as in `learned: Clusters | None`, which has a `to_dict`.
    It never changes once made, so that threads can share it, and it pickles.
    """

    # The settings that `prepare` depends on besides the cell size. Training caches by them.
    prepared_by: tuple[str, ...] = ()
    # About how many nanoseconds `detect` takes for each cell. Training plans its evaluations by it.
    cost: float = 40.0

    def __init__(self, detector: Detector, kind: str, settings: MethodSettings, learned: Any = None) -> None:
        self.detector, self.kind, self.settings, self.learned = detector, kind, settings, learned

    def with_params(self: SameMethod, learned: Any = None, **settings: Any) -> SameMethod:
        """The same method with some settings, or what it has learned, replaced."""
        other = copy.copy(self)
        other.settings = self.settings.from_dict({**self.settings.to_dict(), **settings}, self.kind)
        other.learned = self.learned if learned is None else learned
        return other

    def cell_for(self, native: float) -> float:
        """The cell size to work in, for input of cell size `native`."""
        wanted = self.settings.working_cell or native
        return wanted if wanted > 1.1 * native else native

    def adapted(self, source: Source, job: Job) -> Method:
        """The method with whatever it estimates once from the whole raster filled in.

        `source` is as the user gave it; `source.at(self.cell_for(source.grid.cell))` is what `prepare` gets.
        """
        return self

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        """Learns from these plots what a search of the settings cannot, and keeps the `fixed` settings.

        Training calls it for each fold, from several threads at once, and then for all plots. The result is
        `adapted` afterwards. A `CrownwiseError` says that the method does not suit the plots.
        """
        return FittedMethod(self)

    def needs_search(self, training_set: TrainingSet) -> bool:
        """Whether training searches the settings after `fit`.

        If not, the method has no use for OPTIMIZER, COMBINE, MEMBERS and EVALUATIONS, and the log says so.
        Where biomass is fitted along with the counts, no method can do without.
        """
        return True

    @property
    def unsearched(self) -> tuple[str, ...]:
        """The settings that training need not search, since the fixed ones leave them without effect."""
        return ()

    def unused_settings(self, source: Source) -> dict[str, tuple[str, ...]]:
        """The settings that the others or the input leave without effect, by the reason, such as "Untrained"."""
        return {"Without a CHM": ("min_height",)} if self.kind == "photo" and not source.chm else {}

    def warn_of_unused(self, given: Collection[str], source: Source, job: Job) -> None:
        """Names each `given` setting that is for another kind of input, or among the `unused_settings`."""
        other_kind = tuple(each.name for each in self.detector.parameters if not each.applies_to(self.kind))
        reasons = {f"On {KIND_NAMES[self.kind]}": other_kind, **self.unused_settings(source)}
        for reason, names in reasons.items():
            if unused := [name.upper() for name in names if name in given]:
                job.warn(f"{reason}, this method has no use for {listing(unused)}.")

    @property
    def has_cell_outlines(self) -> bool:
        """Whether its crowns follow the cells. If not, it has no use for SMOOTH_OUTLINES, and the log says so."""
        return True

    @property
    def mask_shows_crowns(self) -> bool:
        """Whether it takes any MASK for the outline of the crowns, and not for the ground to map."""
        return False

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
        return self.learned and self.learned.to_dict()

    @classmethod
    def from_dict(cls, saved: JsonField) -> Any:
        """`learned` from a model file, checked in full."""
        return None
