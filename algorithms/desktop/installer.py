"""Asks before it installs or removes Python packages, and shows how far that has come."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from qgis.PyQt.QtCore import QCoreApplication, QProcess, Qt
from qgis.PyQt.QtWidgets import QMessageBox, QProgressDialog

from ...core.runtime.dependencies import OPTIONAL, PACKAGES, missing
from ...core.runtime.errors import CancelledError, CrownwiseError
from ...core.runtime.job import Feedback, Job
from ...core.runtime.own_packages import OwnPackages
from ..framework.qt import tr

_POLL_MILLISECONDS = 50
_STEPS = re.compile(r"(?:Collecting|Downloading|Installing) [^\r\n]+")


def install_missing(packages: OwnPackages, window: Any) -> None:
    if not (lacking := missing()):
        QMessageBox.information(window, "Crownwise", tr("Every package that Crownwise needs is installed."))
        return
    question = tr(
        "Crownwise lacks these Python packages: {names}.\n\nDownload them from the Python Package Index? "
        "They go into {folder}, and QGIS's own packages stay as they are. "
        "Plugins > Crownwise > Remove Downloaded Packages undoes it."
    )
    if not _agrees(window, question.format(names=_names(lacking), folder=packages.root)):
        return
    # The optional ones come apart, so that they cannot keep the others from being installed.
    rounds = [[name for name in lacking if (name in OPTIONAL) == optional] for optional in (False, True)]
    rounds, problem = list(filter(None, rounds)), ""
    progress = _Progress(window)
    try:
        for number, modules in enumerate(rounds):
            job = Job(progress).part(number / len(rounds), (number + 1) / len(rounds))
            packages.install(modules, partial(run_program, job=job), job)
    except CancelledError:
        return
    except (CrownwiseError, OSError) as error:
        problem = f"{tr('Not installed')}: {_names(missing())}. {error}"
    finally:
        progress.close()
    if problem:
        QMessageBox.warning(window, "Crownwise", problem)
    else:
        QMessageBox.information(window, "Crownwise", tr("The packages are installed, and ready to use."))


def remove_downloaded(packages: OwnPackages, window: Any) -> None:
    if _agrees(
        window,
        tr("Remove the Python packages that Crownwise put into {folder}?").format(folder=packages.root),
    ):
        try:
            packages.remove()
        except OSError as error:
            QMessageBox.warning(window, "Crownwise", f"{tr('They could not be removed')} ({error}).")
        else:
            QMessageBox.information(window, "Crownwise", tr("They are removed. Restart QGIS to finish."))


def run_program(command: Sequence[str], job: Job) -> tuple[bool, str]:
    """Whether it succeeded, and what it printed. Meanwhile the window lives, and Cancel stops it."""
    process, output = QProcess(), ""
    process.setProcessChannelMode(QProcess.ProcessChannelMode.MergedChannels)
    process.start(command[0], list(command[1:]))
    if not process.waitForStarted():
        return False, process.errorString()
    try:
        while True:
            process.waitForFinished(_POLL_MILLISECONDS)
            has_ended = process.state() == QProcess.ProcessState.NotRunning
            if text := bytes(process.readAllStandardOutput()).decode(errors="replace"):
                output += text
                for step in _STEPS.findall(text):
                    job.info(step)
            if has_ended:
                return (
                    process.exitStatus() == QProcess.ExitStatus.NormalExit and not process.exitCode(),
                    output,
                )
            QCoreApplication.processEvents()
            job.check()
    finally:
        process.kill()
        process.waitForFinished()


class _Progress(Feedback):
    def __init__(self, window: Any) -> None:
        self._dialog = QProgressDialog(tr("Installing…"), tr("Cancel"), 0, 100, window)
        self._dialog.setWindowTitle("Crownwise")
        self._dialog.setWindowModality(Qt.WindowModality.WindowModal)
        self._dialog.setAutoReset(False)
        self._dialog.setMinimumWidth(480)
        self._dialog.show()

    def info(self, message: str) -> None:
        self._dialog.setLabelText(message[:70])

    def progress(self, fraction: float) -> None:
        self._dialog.setValue(round(100 * fraction))

    def cancelled(self) -> bool:
        return self._dialog.wasCanceled()

    def close(self) -> None:
        self._dialog.reset()
        self._dialog.deleteLater()


def _agrees(window: Any, question: str) -> bool:
    yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
    return QMessageBox.question(window, "Crownwise", question, yes | no, no) == yes


def _names(modules: Sequence[str]) -> str:
    return ", ".join(PACKAGES[module].pypi for module in modules)
