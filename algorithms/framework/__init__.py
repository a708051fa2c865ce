"""What all algorithms share: the base class, parameter builders, and the way in and out of QGIS."""
