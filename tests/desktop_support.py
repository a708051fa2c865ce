"""Runs algorithms as the desktop does: in a task of their own, and with their results loaded."""

import time
from pathlib import Path

from processing.gui import Postprocessing
from qgis.core import (
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingOutputLayerDefinition,
)
from support import QgisLog


def run_and_load(project, name, outputs, **parameters):
    """Returns the project's layers by name. The `outputs` are loaded, and temporary unless they are given."""
    algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"crownwise:{name}")
    context, log, outcome = QgsProcessingContext(), QgisLog(), []
    context.setProject(project)
    parameters = {key: str(value) if isinstance(value, Path) else value for key, value in parameters.items()}
    for output in outputs:
        parameters[output] = QgsProcessingOutputLayerDefinition(
            parameters.get(output, "TEMPORARY_OUTPUT"), project
        )
    task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, log)
    task.executed.connect(lambda success, results: outcome.append(success))
    QgsApplication.taskManager().addTask(task)
    wait_until(lambda: outcome)
    assert outcome == [True], log.lines
    # pytest-qgis's stand-in for the desktop has no tree of layers.
    Postprocessing.iface = None
    assert Postprocessing.handleAlgorithmResults(algorithm, context, log, parameters=parameters)
    return {layer.name(): layer for layer in project.mapLayers().values()}


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, "QGIS did not finish"
        QgsApplication.processEvents()
        time.sleep(0.01)
