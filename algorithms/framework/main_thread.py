"""Lets a task have something done in QGIS's main thread, which alone may change the project's layers."""

from __future__ import annotations

from collections.abc import Callable
from concurrent import futures

from qgis.PyQt.QtCore import QObject, Qt, QThread, pyqtSignal, pyqtSlot

# The main thread never answers while it is itself waiting for the task.
_PATIENCE_SECONDS = 20


class _Courier(QObject):
    posted = pyqtSignal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self.deliver, Qt.ConnectionType.QueuedConnection)

    @pyqtSlot(object, object)
    def deliver(self, function: Callable[[], None], future: futures.Future[None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                function()
                future.set_result(None)
            except Exception as error:
                future.set_exception(error)


# It lives in the thread that loads the plugin.
_courier = _Courier()


def post(function: Callable[[], None]) -> futures.Future[None]:
    """Has `function` called as soon as the main thread is free, and at once if this is that thread."""
    future: futures.Future[None] = futures.Future()
    if QThread.currentThread() == _courier.thread():
        _courier.deliver(function, future)
    else:
        _courier.posted.emit(function, future)
    return future


def in_main_thread(function: Callable[[], None]) -> bool:
    """Calls `function` there and waits for it. False where that thread is too busy to start it."""
    future = post(function)
    futures.wait([future], _PATIENCE_SECONDS)
    if future.cancel():
        return False
    future.result()
    return True
