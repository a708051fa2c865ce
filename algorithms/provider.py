"""The Processing provider, and the list of its algorithms."""

from __future__ import annotations

from pathlib import Path

from qgis.core import QgsProcessingModelAlgorithm, QgsProcessingProvider, QgsVectorFileWriter
from qgis.PyQt.QtGui import QIcon

from ..core.io.formats import RASTER_DRIVERS, VECTOR_ENDINGS
from ..core.runtime.dependencies import VERSION
from .assess.assess_accuracy import AssessAccuracy
from .assess.assess_stands import AssessStands
from .assess.simulate_stand import SimulateStand
from .detect.declared import FindAdaptivePeaks, FindLocalMaxima, SelectStochastically, YoungConifers
from .detect.detect_trees import DetectTrees
from .detect.layer_stacking import LayerStacking
from .detect.template_matching import MatchTemplates
from .framework.algorithm import Algorithm, icon_path
from .inventory.forest_inventory import ForestInventory
from .measure.estimate_biomass import EstimateBiomass
from .measure.measure_crowns import MeasureCrowns
from .measure.predict_attribute import PredictAttribute
from .measure.summarize_stands import SummarizeStands
from .measure.tree_metrics import TreeMetrics
from .prepare.align_points import AlignPoints
from .prepare.canopy_height_model import CanopyHeightModel
from .prepare.fill_pits import FillPits
from .prepare.normalize_points import NormalizePoints
from .prepare.normalize_surface import NormalizeSurface
from .prepare.tree_mask import TreeMask
from .prepare.vegetation_index import VegetationIndex
from .train.train_attribute import TrainAttribute
from .train.train_biomass import TrainBiomass
from .train.train_detector import TrainDetector

ALGORITHMS: tuple[type[Algorithm], ...] = (
    ForestInventory,
    AlignPoints,
    CanopyHeightModel,
    FillPits,
    NormalizePoints,
    NormalizeSurface,
    TreeMask,
    VegetationIndex,
    TrainAttribute,
    TrainBiomass,
    TrainDetector,
    FindLocalMaxima,
    FindAdaptivePeaks,
    SelectStochastically,
    DetectTrees,
    LayerStacking,
    YoungConifers,
    MatchTemplates,
    EstimateBiomass,
    MeasureCrowns,
    PredictAttribute,
    SummarizeStands,
    TreeMetrics,
    AssessAccuracy,
    AssessStands,
    SimulateStand,
)
MODELS = Path(__file__).with_name("models")


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "crownwise"

    def name(self) -> str:
        return "Crownwise"

    def versionInfo(self) -> str:
        return VERSION

    def svgIconPath(self) -> str:
        return icon_path("crownwise")

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def supportsNonFileBasedOutput(self) -> bool:
        return True

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return [ending for ending in VECTOR_ENDINGS if QgsVectorFileWriter.driverForExtension(ending)]

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return list(RASTER_DRIVERS)

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())
        for path in sorted(MODELS.glob("*.model3")):
            model = QgsProcessingModelAlgorithm()
            if model.fromFile(str(path)):
                model.setSourceFilePath(str(path))
                self.addAlgorithm(model)
