"""The leapfrog recurrence on the compiled stencil kernel."""

import numpy as np

from ..kernels.grid import SLOTS, Layout, Numbering, fill
from ..kernels.pointwise import from_field, to_field
from ..kernels.simd import FLOOR, LINE_BYTES, aligned_zeros
from ..kernels.stencil import wave_steps
from ..numerics.leapfrog import Leapfrog
from ..operators.halo import Halo
from ..operators.shifted import Shifted
from ..operators.structure import Stencil, examine
from .execution import Block, Execution

_STEPS_A_PASS = 16
_TILE_BYTES = 4 << 20  # The data of a tile's wavefront, which should stay in the last-level cache.


class Patch:
    """A rank's part of the grid, with ghost layers deep enough for ``steps`` steps, and zero padding around it."""

    def __init__(self, system: Shifted, stencil: Stencil, lanes: int) -> None:
        team, shape, numbering = system.operator.team, stencil.shape, stencil.numbering
        self.reach = np.abs(stencil.moves).max(axis=0)
        self._rows = first, end = system.operator.matrix.ranges[team.rank : team.rank + 2].tolist()
        if len(numbering.firsts) > 1:
            low, high = numbering.origins[team.rank], numbering.origins[team.rank] + numbering.sizes[team.rank]
        else:
            plane = shape[0] * shape[1]
            low, high = np.array([0, 0, first // plane]), np.array([shape[0], shape[1], -(-end // plane)])
        cut = (high - low < shape) & (self.reach > 0)
        thinnest = team.min((high - low)[cut] / self.reach[cut] if end > first else [])
        self.steps = int(max(1, min(_STEPS_A_PASS, thinnest / 8)))  # Ghost layers are computed twice.
        self.low = np.maximum(low - self.steps * self.reach, 0)
        self.high = np.minimum(high + self.steps * self.reach, shape)
        self.shrinks = bool(self.low[2] > 0), bool(self.high[2] < shape[2])
        padding = np.array([0, self.reach[1], self.reach[2] + 1])
        self.corner, extent = self.low - padding, self.high - self.low + 2 * padding
        line = -(-(extent[0] + self.reach[0]) // lanes) * lanes
        self.strides = np.array([1, line, line * extent[1]])
        self.length = int(self.strides[2] * extent[2])

    def ghosts(self, numbering: Numbering) -> tuple[np.ndarray, np.ndarray]:
        """Return the global index and the place of every point here that another rank owns."""
        indices, places = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for start, origin, size in zip(*numbering, strict=True):
            low, high = np.maximum(self.low, origin), np.minimum(self.high, origin + size)
            y, x = np.ogrid[low[1] : max(low[1], high[1]), low[0] : max(low[0], high[0])]
            for z in range(low[2], high[2]):
                plane = start + (z - origin[2]) * size[1] * size[0]
                if plane < self._rows[0] or plane + size[1] * size[0] > self._rows[1]:
                    index = plane + (y - origin[1]) * size[0] + x - origin[0]
                    foreign = (index < self._rows[0]) | (index >= self._rows[1])
                    indices.append(index[foreign])
                    places.append((x + y * self.strides[1] + z * self.strides[2] - self.corner @ self.strides)[foreign])
        return np.concatenate(indices), np.concatenate(places)

    def stages(self, threads: int) -> list[list[tuple[int, int, int, int]]]:
        """Return ranges of planes for the kernel: trapezoids that can run at once, and then the wedges between them."""
        reach, low, high = int(self.reach[2]), int(self.low[2] - self.corner[2]), int(self.high[2] - self.corner[2])
        count = max(1, min(threads, (high - low) // (2 * max(reach, 1) * (self.steps + 1))))
        cuts = np.linspace(low, high, count + 1).astype(int).tolist()
        slopes = [reach * self.shrinks[0], *[reach] * (count - 1), reach * self.shrinks[1]]
        bodies = [(cuts[k] + slopes[k], slopes[k], cuts[k + 1] - slopes[k + 1], -slopes[k + 1]) for k in range(count)]
        return [bodies, [(cut - reach, -reach, cut + reach, reach) for cut in cuts[1:-1]]]


class StencilWave:
    """Leapfrog steps on a grid. Use `create`, which finds out whether the matrix is a stencil."""

    width = 1

    def __init__(self, system: Shifted, leapfrog: Leapfrog, execution: Execution, stencil: Stencil) -> None:
        self._system, self._leapfrog, self._execution, self._stencil = system, leapfrog, execution, stencil
        self._width = (0,) * (LINE_BYTES // execution.real.itemsize)
        self._patch = Patch(system, stencil, len(self._width) // 2)
        self._places = np.empty(system.operator.matrix.local_size, np.uint32)

    @classmethod
    def create(cls, system: Shifted, leapfrog: Leapfrog, execution: Execution) -> "StencilWave | None":
        """Return the leanest form that holds every entry: constant, real bands, or complex bands."""
        operator, stencil = system.operator, system.operator.stencil
        for attempt in range(2):
            if stencil is None or stencil.shape[0] < 5:  # Shorter lines would be mostly padding.
                return None
            wave = cls(system, leapfrog, execution, stencil)
            forms = ["constant"] * (stencil.weights is not None) + ["real"] * (not stencil.is_complex)
            if any(wave._store(form) for form in forms + ["complex"] * (stencil.is_complex or attempt)):
                return wave
            with operator.matrix.rows() as rows:
                stencil = examine(operator.matrix, operator.left, rows, stencil.numbering, 1)
        return None

    def _store(self, form: str) -> bool:
        system, stencil, patch, leapfrog = self._system, self._stencil, self._patch, self._leapfrog
        operator, dtype, bands = system.operator, self._execution.real, len(stencil.slots)
        band_of_slot = np.full(SLOTS, -1)
        band_of_slot[stencil.slots] = np.arange(bands)
        weights = stencil.weights if form == "constant" and stencil.weights is not None else np.zeros(0)
        numbering, moves = stencil.numbering, stencil.moves
        box = numbering.sizes[min(operator.team.rank, len(numbering.sizes) - 1)]
        jumps = moves @ [1, box[0], box[0] * box[1]]
        layout = Layout(
            numbering, stencil.shape, moves, patch.reach, jumps, band_of_slot, weights, patch.corner, patch.strides
        )
        count = {"constant": 3, "real": 2 + bands, "complex": 3 + 2 * bands}[form]
        coefficients = aligned_zeros(count, patch.length, dtype)
        gain, memory, damping = leapfrog.rows(operator.damping + system.shift.imag)
        with operator.matrix.rows() as rows:
            first, centre = operator.matrix.first, leapfrog.centre + system.shift
            fits = fill(rows, operator.left, first, layout, gain, memory, centre, damping, self._places, coefficients)
        if not operator.team.all(fits):
            return False
        self._halo = Halo(operator.team, operator.matrix.ranges, *patch.ghosts(stencil.numbering), self._places)
        self._halo.exchange(coefficients)
        gain *= leapfrog.mass
        self._coefficients, self._gain = coefficients, gain.astype(dtype)
        self._fields = aligned_zeros(3, patch.length, self._execution.complex)
        self._jumps = tuple((stencil.moves @ patch.strides).tolist())
        self._weights = tuple((weights if len(weights) else np.zeros(bands)).astype(dtype))
        size = " x ".join(str(length) for length in stencil.shape if length > 1)
        kind = {"constant": "constant stencil", "real": "real bands", "complex": "complex bands"}[form]
        self.name = f"{kind}, {bands + 1} points, grid {size}, {patch.steps} steps a pass"
        return True

    def run(self, source: np.ndarray, block: Block) -> None:
        operator, fields = self._system.operator, self._fields
        for f in block:
            scale = self._execution.gauge(operator.team, f)
            fields[:2] = 0
            to_field(f, self._gain, scale, self._places, fields[2])
            self._halo.exchange(fields[2:])
            self._advance(source.astype(fields.dtype).view(self._execution.real).reshape(-1, 2))
            from_field(fields[len(source) % 2], self._places, scale and 1 / scale / self._leapfrog.mass, f)
            operator.matrix.count(len(source), 4)

    def _advance(self, source: np.ndarray) -> None:
        patch, fields = self._patch, self._fields.view(self._execution.real)
        _, line, plane = patch.strides.tolist()
        _, reach_y, reach_z = patch.reach.tolist()
        lines = (reach_y, plane // line - reach_y)
        line_bytes = line * fields.itemsize * (6 + len(self._coefficients))
        sharing = min(2, self._system.operator.team.size * self._execution.threads)  # Neighbours use that cache too.
        tile = max(4, _TILE_BYTES // (sharing * line_bytes * (patch.steps + 2) * max(reach_z, 1)))
        stages = patch.stages(self._execution.threads)
        for start in range(0, len(source), patch.steps):
            if start:
                self._halo.exchange(self._fields[:2])

            def sweep(planes: tuple[int, int, int, int], start: int = start) -> None:
                weights = source[start : start + patch.steps]
                wave_steps(
                    planes, lines, tile, (reach_y, reach_z), (line, plane), start % 2, weights,
                    FLOOR[fields.dtype], fields, self._coefficients, self._jumps, self._weights, self._width,
                )  # fmt: skip

            for stage in stages:
                self._execution.each(sweep, stage)
