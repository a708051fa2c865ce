import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import Log

from crownwise.core.geometry.grid import Window
from crownwise.core.runtime.errors import CancelledError, CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.tiling.tiles import plan_tiles, run_tasks

windows = st.builds(
    Window, st.integers(-20, 90), st.integers(-20, 90), st.integers(0, 60), st.integers(0, 60)
)


@given(
    st.integers(1, 100),
    st.integers(1, 100),
    st.integers(3, 70),
    st.integers(0, 9),
    st.lists(windows, max_size=5),
)
def test_cores_cover_each_filled_cell_once(rows, cols, size, margin, filled):
    extent = Window(0, 0, rows, cols)
    wanted, covered = np.zeros((2, rows, cols), int)
    for window in filled:
        wanted[(window & extent).within(extent)] = 1
    tiles = plan_tiles(extent, size, margin, filled)
    for tile in tiles:
        covered[tile.core.within(extent)] += 1
        assert wanted[tile.core.within(extent)].any()
        assert tile.core & extent == tile.core
        assert tile.padded == tile.core.grown(margin)
    assert covered.max() <= 1
    assert (covered >= wanted).all()
    assert [tile.place for tile in tiles] == sorted(tile.place for tile in tiles)


def test_empty_space_gets_no_tile():
    plots = [Window(10, 10, 80, 80), Window(900_000, 500_000, 80, 80)]
    assert [tile.core for tile in plan_tiles(Window(0, 0, 10**6, 10**6), 1024, 50, plots)] == plots


@pytest.mark.parametrize("threads", [1, 4])
def test_results_keep_the_order_of_the_tasks(threads):
    def slower_when_earlier(task):
        time.sleep((9 - task) / 1000)
        return task

    job = Job(Log(), threads).part(0.5, 1)
    assert list(run_tasks(slower_when_earlier, range(10), job)) == list(range(10))
    assert job.feedback.fractions == pytest.approx(np.linspace(0.55, 1, 10))


def test_tasks_do_not_run_far_ahead_of_the_consumer():
    started = []
    for consumed, _ in enumerate(run_tasks(started.append, range(100), Job(threads=2))):
        assert len(started) <= consumed + 8


def test_cancelling_does_not_wait_for_a_running_task():
    started, release = threading.Event(), threading.Event()
    log = Log()
    log.cancelled = started.is_set
    finished = []

    def stuck(task):
        started.set()
        release.wait(30)
        finished.append(task)

    with pytest.raises(CancelledError):
        list(run_tasks(stuck, range(50), Job(log, threads=1)))
    assert not finished
    release.set()


def test_a_failing_task_fails_the_run():
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda task: 1 / task, [1, 0, 2], Job()))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Job(tile_size=10**6), "TILE_SIZE"),
        (lambda: Job(threads=10**4), "THREADS"),
        (lambda: plan_tiles(Window(0, 0, 9, 9), 512, 10**5), "margin"),
        (lambda: plan_tiles(Window(0, 0, 10**9, 10**9), 512, 0), "cell size"),
    ],
)
def test_limits_are_refused_at_once(attempt, message):
    with pytest.raises(CrownwiseError, match=message):
        attempt()
