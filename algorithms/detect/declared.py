"""The algorithms that are made from a detector's declaration, and what all detection algorithms share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, cast

from ...core.data.fields import TREE_FIELDS
from ...core.detectors.adaptive_peaks.declaration import ADAPTIVE_PEAKS
from ...core.detectors.declaration import Detector
from ...core.detectors.local_maxima.declaration import LOCAL_MAXIMA
from ...core.detectors.regeneration.declaration import REGENERATION
from ...core.detectors.stochastic_selection.declaration import STOCHASTIC_SELECTION
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from ..framework.stands import read_units

if TYPE_CHECKING:
    from ...core.data.provenance import DetectorRecord
    from ...core.detectors.method import Method
    from ...core.detectors.regeneration.method import Regeneration
    from ...core.io.source import Source

_INPUT_LABELS: dict[tuple[str, ...], str] = {("chm",): "Canopy height model", ("photo",): "Aerial photo"}


def source_parameters(kinds: tuple[str, ...] = ("chm", "photo")) -> list[p.Definition]:
    """INPUT, with the heights and the mask that may go with it."""
    heights = p.raster(
        "CHM", "Canopy height model for the photo", "Adds heights to a photo's trees.", optional=True
    )
    return [
        p.raster("INPUT", _INPUT_LABELS.get(kinds, "Canopy height model or aerial photo")),
        *([heights] if "photo" in kinds else []),
        p.mask(),
    ]


def read_source(call: Call, *, whole: bool = False) -> Source:
    from ...core.io.parts import WHOLE, Part
    from ...core.io.source import detection_source

    raster, chm = call.raster("INPUT"), call.optional_raster("CHM", "chm")
    part = WHOLE if whole else Part(call.extent(), call.optional_layer("EXCLUDE"))
    return detection_source(raster, chm, call.optional_raster("MASK", "mask"), call.job, part)


def tree_outputs(*further: p.Definition) -> list[Any]:
    smooth_help = (
        "Cuts the corners of the cells. Crowns still never overlap, and their areas stay those of the cells."
    )
    return [
        p.advanced(p.switch("SMOOTH_OUTLINES", "Smooth the outlines", False, smooth_help)),
        p.layer_output("OUTPUT", "Crowns", "polygon"),
        p.layer_output("TOPS", "Treetops", "point", optional=True),
        *further,
        p.number_output("TREE_COUNT", "Number of trees"),
    ]


def write_detection(call: Call, source: Source, method: Method, record: DetectorRecord) -> dict[str, Any]:
    """Maps the trees of an adapted method into the outputs of `tree_outputs`."""
    from ...core.workflows.detection import write_crowns

    units = read_units(call)
    fields = units.fields([*TREE_FIELDS, *method.extra_fields])
    crowns, tops = call.output("OUTPUT", "crowns", fields), call.optional_output("TOPS", "tops", fields)
    job, smooth = call.job.part(0.05, 1), call.value("SMOOTH_OUTLINES")
    return {
        "TREE_COUNT": write_crowns(source, method, record, crowns, job, tops=tops, smooth=smooth, units=units)
    }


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
            *p.extent_and_crs(),
            *p.tiling(),
            *tree_outputs(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        source = read_source(call)
        return write_detection(call, source, *self.method(call, source))

    def method(self, call: Call, source: Source) -> tuple[Method, DetectorRecord]:
        """The detector as the user set it, adapted to the input, and its record."""
        from ...core.detectors.choosing import record_of_method

        given = call.settings(self.detector.parameters)
        method = self.detector.method(source.kind, given)
        method.warn_of_unused(self.detector.changed_settings(source.kind, given), source, call.job)
        record = record_of_method(method, source, method.settings.to_dict().get("min_height") or 0.0)
        return method.adapted(source, call.job.part(0, 0.05)), record


class FindLocalMaxima(DeclaredAlgorithm, detector=LOCAL_MAXIMA):
    pass


class FindAdaptivePeaks(DeclaredAlgorithm, detector=ADAPTIVE_PEAKS):
    pass


class SelectStochastically(DeclaredAlgorithm, detector=STOCHASTIC_SELECTION):
    pass


class YoungConifers(DeclaredAlgorithm, detector=REGENERATION):
    def parameters(self) -> list[Any]:
        return [*super().parameters(), p.report_output("Report with the smoothing curve")]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.regeneration.report import write_report

        source, report = read_source(call), call.optional_output("REPORT")
        method, record = self.method(call, source)
        results = write_detection(call, source, method, record)
        if report:
            count = results["TREE_COUNT"]
            write_report(report, source, cast("Regeneration", method), count, call.job.part(1, 1))
        return results
