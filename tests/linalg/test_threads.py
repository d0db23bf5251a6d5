"""The threads of a rank, in the set-up and in the passes over vectors."""

import threading

import earth
import numpy as np
import pytest
from gallery import finite_differences
from maxwell import Maxwell
from support import FLAGS, error_of, solve

from petsc_fci.linalg.threads import allowing, in_spans, on_threads


@pytest.mark.parametrize("count", [0, 1, 99_999, 100_000, 1_000_001])
def test_spans_cover_the_rows_once(count):
    with allowing(3):
        spans = in_spans(count, lambda span: span)
    assert np.array_equal(np.concatenate([np.arange(*span) for span in spans]), np.arange(count))
    assert len(spans) == min(max(count // 50_000, 1), 3)
    assert len(in_spans(count, lambda span: span)) == 1


def test_an_error_waits_for_the_other_threads():
    has_failed, finished = threading.Event(), []

    def work(item):
        if item == 0:
            has_failed.set()
            raise ValueError(item)
        finished.append(has_failed.wait(10))

    with pytest.raises(ValueError, match="0"):
        on_threads(3, work, range(3))
    assert finished == [True, True]


GRIDS = {
    "wave": lambda: earth.acoustic((20, 41, 15), layer=5),
    "wave,krylov": lambda: Maxwell.cube(20, "stretched").matrix(),
    "two_grid": lambda: finite_differences((30, 44, 21), width=6),
}


@pytest.mark.parallel
@pytest.mark.parametrize("route", GRIDS)
@pytest.mark.parametrize("shortest_span, change", [(10**6, 0), (100, 1e-5)], ids=["steps", "set-up too"])
def test_threads_change_only_the_rounding(route, shortest_span, change, monkeypatch):
    monkeypatch.setattr("petsc_fci.linalg.threads._SHORTEST_SPAN", shortest_span)
    monkeypatch.setattr("petsc_fci.linalg.wavefront._POINTS_A_THREAD", 100)
    monkeypatch.setattr("petsc_fci.linalg.patch.WAVEFRONT_BYTES", 0)
    matrix = GRIDS[route]()
    one, three = (solve(matrix, f"{FLAGS} -pc_fci_route {route} -pc_fci_threads {threads}") for threads in (1, 3))
    assert "threads: 1" not in three.view
    assert one.statistics["products"] == three.statistics["products"]
    assert error_of(three.x, one.x) <= change
