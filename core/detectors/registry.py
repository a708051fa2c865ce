"""Every detector. A new method is one package, and one line here."""

from .adaptive_peaks.declaration import ADAPTIVE_PEAKS
from .height_network.declaration import HEIGHT_NETWORK
from .layer_stacking.declaration import LAYER_STACKING
from .learned.declaration import LEARNED
from .local_maxima.declaration import LOCAL_MAXIMA
from .photo_network.declaration import PHOTO_NETWORK
from .regeneration.declaration import REGENERATION
from .stochastic_selection.declaration import STOCHASTIC_SELECTION
from .template_matching.declaration import TEMPLATE_MATCHING

DETECTORS = {
    detector.name: detector
    for detector in (
        ADAPTIVE_PEAKS,
        HEIGHT_NETWORK,
        LAYER_STACKING,
        LEARNED,
        LOCAL_MAXIMA,
        PHOTO_NETWORK,
        REGENERATION,
        STOCHASTIC_SELECTION,
        TEMPLATE_MATCHING,
    )
}
