"""Boxes for the kernels, the move to them, and the messages between ranks."""

import numpy as np
import pytest
from gallery import finite_differences, stretched_grid
from support import FLAGS, WORLD, solve

from petsc_fci.linalg import partition
from petsc_fci.linalg.halo import Halo
from petsc_fci.linalg.partition import Partition, Rearrangement, index_of, natural
from petsc_fci.linalg.patch import Patch

pytestmark = pytest.mark.splits
BOUNDED = np.zeros(3, complex)


class ManyRanks:
    def __init__(self, size, rank=0):
        self.size, self.rank = size, rank


@pytest.mark.parametrize("seed", range(8))
def test_boxes_hold_each_point_once(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(5, 90, 3)
    boxes = Partition.in_boxes(ManyRanks(int(random.integers(1, 70))), shape, BOUNDED, int(random.integers(1, 4)))
    indices = index_of(boxes.numbering, np.indices(shape))
    assert np.array_equal(np.sort(indices.ravel()), np.arange(shape.prod()))
    assert boxes.ranges[-1] == shape.prod()


def test_a_box_keeps_its_surface_however_many_ranks_there_are():
    sizes = Partition.in_boxes(ManyRanks(4096), np.array([432] * 3), BOUNDED, 3).numbering.sizes
    assert len(sizes) > 3500
    assert sizes.min() >= 13


def test_a_small_grid_runs_on_few_ranks():
    assert len(Partition.in_boxes(ManyRanks(64), np.array([12] * 3), BOUNDED, 3).numbering.sizes) < 4


def on_the_last_rank(shape):
    ranges = np.append(np.zeros(WORLD.size, int), np.prod(shape))
    return Partition(WORLD, ranges, natural(shape), BOUNDED)


def test_a_lopsided_split_is_moved_there_and_back():
    host = on_the_last_rank((40, 41, 42))
    rearrangement = Rearrangement(host, 1)
    values = np.arange(*host.own_range) * (1 + 2j)
    moved = rearrangement.to_boxes(values)
    assert rearrangement.moves == (WORLD.size > 1)
    assert np.array_equal(moved, rearrangement.partition.own_indices(host.numbering) * (1 + 2j))
    assert np.array_equal(rearrangement.to_host(moved), values)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "route, build",
    [
        ("two_grid", lambda: finite_differences((30, 31, 32), density=2)),
        ("wave", lambda: finite_differences((20, 21, 22))),
        ("wave", lambda: stretched_grid((20, 21, 22), [(5, 5)] * 3, density=2)),
        ("wave", lambda: stretched_grid((20, 21, 22), [(5, 5)] * 3, ppw=6, average=1 / 12)),
    ],
    ids=["two grids", "a sponge", "filters", "a viscosity"],
)
@pytest.mark.parametrize("axis", range(3))
def test_the_steps_do_not_depend_on_the_boxes(axis, route, build, transpose, monkeypatch):
    options = f"{FLAGS} -pc_fci_route {route} -ksp_rtol 1e-6"
    as_split = solve(build(), options, transpose=transpose)
    monkeypatch.setattr(partition, "_WORTH_MOVING", 0)
    monkeypatch.setattr(
        partition, "_quickest_counts", lambda ranks, *_: np.where(np.arange(3) == axis, min(ranks, 3), 1)
    )
    moved = solve(build(), options, transpose=transpose)
    assert moved.reached(1e-6)
    assert moved.statistics["products"] == pytest.approx(as_split.statistics["products"], rel=0.05)


def test_one_step_of_a_star_needs_no_edges():
    ranks = ManyRanks(27, rank=13)
    ranks.min = np.min
    boxes = Partition.in_boxes(ranks, np.array([72] * 3), BOUNDED, 3)
    low, high = boxes.own_box()
    patch = Patch(boxes, np.full(3, 3), 8, is_star=True)
    faces = (patch.has_ghosts.sum(axis=0) * (high - low).prod() // (high - low)).sum()
    assert len(patch._ghosts()[0]) == 3 * faces


@pytest.mark.parametrize("seed", range(4))
def test_adding_to_the_owners_is_the_transpose_of_an_exchange(seed):
    random = np.random.default_rng([seed, WORLD.rank])
    ranges = 20 * np.arange(WORLD.size + 1)
    ghosts = random.integers(ranges[-1], size=15)  # Some are repeated, and some are this rank's own.
    halo = Halo(WORLD, ranges, ghosts, 20 + np.arange(15))
    x, y = random.standard_normal((2, 3, 35))
    halo.exchange(x)
    forward = WORLD.sum(x * y)
    halo.add_to_owners(y)
    assert WORLD.sum(x[:, :20] * y[:, :20]) == pytest.approx(forward)


def test_items_reach_only_the_ranks_that_they_are_sent_to():
    for step in range(3):
        arrived = WORLD.exchange({(WORLD.rank + step) % WORLD.size: (WORLD.rank, step)})
        sender = (WORLD.rank - step) % WORLD.size
        assert arrived == {sender: (sender, step)}
    assert WORLD.best(WORLD.rank > 0, WORLD.rank) == min(1, WORLD.size - 1)
