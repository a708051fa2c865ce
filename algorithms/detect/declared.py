"""The algorithm of a declared detector, made from its declaration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from ...core.detectors.adaptive_peaks.declaration import ADAPTIVE_PEAKS
from ...core.detectors.declaration import KIND_NAMES, Detector
from ...core.detectors.local_maxima.declaration import LOCAL_MAXIMA
from ...core.detectors.stochastic_selection.declaration import STOCHASTIC_SELECTION
from ...core.runtime.errors import listing
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call

if TYPE_CHECKING:
    from ...core.data.provenance import DetectorRecord
    from ...core.detectors.method import Method
    from ...core.io.source import Source

_INPUT_LABELS: dict[tuple[str, ...], str] = {("chm",): "Canopy height model", ("photo",): "Aerial photo"}


def source_parameters(kinds: tuple[str, ...] = ("chm", "photo")) -> list[p.Definition]:
    """INPUT, with the heights and the mask that may go with it."""
    heights = p.raster(
        "CHM", "Canopy height model for the photo", "Adds heights to a photo's trees.", optional=True
    )
    mask_help = "Trees are sought only where this raster is 1."
    return [
        p.raster("INPUT", _INPUT_LABELS.get(kinds, "Canopy height model or aerial photo")),
        *([heights] if "photo" in kinds else []),
        p.advanced(p.raster("MASK", "Tree mask", mask_help, optional=True)),
    ]


def read_source(call: Call) -> Source:
    from ...core.io.source import Source

    return Source(
        call.raster("INPUT"), call.optional_raster("CHM", "chm"), call.optional_raster("MASK", "mask")
    )


def tree_outputs() -> list[p.Definition]:
    smooth_help = (
        "Cuts the corners of the cells. Crowns still never overlap, and their areas stay those of the cells."
    )
    return [
        p.advanced(p.switch("SMOOTH_OUTLINES", "Smooth the outlines", False, smooth_help)),
        p.layer_output("OUTPUT", "Crowns", "polygon"),
        p.layer_output("TOPS", "Treetops", "point", optional=True),
    ]


def write_detection(call: Call, source: Source, method: Method, record: DetectorRecord) -> dict[str, Any]:
    """Maps the trees of an adapted method into the outputs of `tree_outputs`."""
    from ...core.workflows.detection import write_crowns

    crowns = call.output("OUTPUT", "crowns", method.extra_fields)
    tops = call.optional_output("TOPS", "tops", method.extra_fields)
    job, smooth = call.job.part(0.05, 1), call.value("SMOOTH_OUTLINES")
    return {"TREE_COUNT": write_crowns(source, method, record, crowns, job, tops=tops, smooth=smooth)}


def tree_count() -> Any:
    return p.number_output("TREE_COUNT", "Number of trees")


class DeclaredAlgorithm(Algorithm):
    """A subclass names its `detector=`, and overrides nothing unless it has further inputs or outputs."""

    detector: ClassVar[Detector]

    def __init_subclass__(cls, detector: Detector) -> None:
        cls.detector, cls.id_, cls.title = detector, detector.algorithm, detector.title
        cls.help_, cls.citation = detector.help, detector.citation
        cls.keywords = ("detect", "crown", "treetop", "segmentation", *detector.tags)

    def parameters(self) -> list[Any]:
        kinds = self.detector.kinds
        return [
            *source_parameters(kinds),
            *map(p.declared, self.detector.parameters),
            *(p.raster_reading() if "photo" in kinds else [p.input_kind(), p.z_unit(), p.pixel_size()]),
            *p.tiling(),
            *tree_outputs(),
            tree_count(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        source = read_source(call)
        method, record = self.method(call, source)
        return write_detection(call, source, method.adapted(source, call.job.part(0, 0.05)), record)

    def method(self, call: Call, source: Source) -> tuple[Method, DetectorRecord]:
        """The detector as the user set it, not yet adapted to the input, and its record."""
        from ...core.detectors.choosing import record_of_method

        given = call.settings(self.detector.parameters)
        method = self.detector.method(source.kind, given)
        if unused := [
            each.name.upper()
            for each in self.detector.parameters
            if not each.applies_to(source.kind) and given[each.name] not in (None, each.default)
        ]:
            call.job.warn(f"On {KIND_NAMES[source.kind]}, this method has no use for {listing(unused)}.")
        method.warn_of_unused(self.detector.changed_settings(source.kind, given), source, call.job)
        return method, record_of_method(method, source, method.settings.to_dict().get("min_height") or 0.0)


class FindLocalMaxima(DeclaredAlgorithm, detector=LOCAL_MAXIMA):
    pass


class FindAdaptivePeaks(DeclaredAlgorithm, detector=ADAPTIVE_PEAKS):
    pass


class SelectStochastically(DeclaredAlgorithm, detector=STOCHASTIC_SELECTION):
    pass
