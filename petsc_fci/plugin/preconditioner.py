"""All that is built from one of the host's matrices."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..linalg.aij import has_entries
from ..linalg.creation import to_aij
from ..linalg.layouts import Layout, Native, Space
from ..linalg.matrix import HostMatrix, Matrix, ProductCounter
from ..options_table import Settings
from ..routes.route import Supplies
from ..runtime import Mat, ask
from ..solve.preconditioner import RouteSelector
from ..solve.reuse import Experience
from ..solve.statistics import Statistics


def state_of(mat: Mat) -> tuple[int, int, int]:
    """Return what differs once a Mat has been changed or replaced."""
    return mat.handle, ask("PetscObjectGetId", mat), mat.stateGet()


class Preconditioner:
    """A matrix in a ``layout``, and the ``selector`` of its routes.

    It takes over the layout and one reference to the Mat. `destroy` gives that up on all ranks at once, since on
    several ranks petsc4py would only queue a Mat whose last reference goes out of scope.
    """

    def __init__(
        self,
        mat: Mat,
        layout: Layout,
        supplies: Supplies,
        settings: Settings,
        statistics: Statistics,
        experience: Experience,
    ) -> None:
        self.layout = layout
        self.state = state_of(mat)
        self._mat = mat
        self._ranges = mat.getOwnershipRanges()
        with ExitStack() as stack:
            stack.callback(self._release_mat)
            stack.callback(layout.destroy)
            with statistics.setting_up():
                matrix = layout.matrix(mat, statistics.counter)
            stack.callback(matrix.destroy)
            laplacian = supplies.laplacian
            if laplacian and not isinstance(layout, Native) and matrix.entries and laplacian.getSize() == mat.getSize():
                laplacian = self._complex_form(laplacian)
                stack.callback(laplacian.destroy)
                supplies = replace(supplies, laplacian=laplacian)
            self.selector = RouteSelector(matrix, settings, statistics, experience, supplies)
            stack.callback(self.selector.retire)
            self._cleanup = stack.pop_all()

    def _release_mat(self) -> None:
        self._mat.destroy()

    def follow(self, mat: Mat) -> bool:
        """Stay as it is for a changed matrix, and take over a reference to that. Return False if it does not suit."""
        selector = self.selector
        if not np.array_equal(mat.getOwnershipRanges(), self._ranges) or has_entries(mat) != selector.matrix.entries:
            return False
        if has_entries(mat) and not selector.analysis.evens_out(self._row_sizes(mat)):
            return False
        is_another = mat.handle != self._mat.handle
        if not selector.matrix.follow(mat if is_another else self._mat):
            return False
        if is_another:
            self._release_mat()
            self._mat = mat
        selector.outdate()
        return True

    def _row_sizes(self, mat: Mat) -> np.ndarray:
        """Return those of the equations, in the layout."""
        host = HostMatrix(mat, ProductCounter())
        sizes = mat.createVecLeft()
        try:
            sizes.setArray(host.row_sizes())
            return np.abs(self.layout.read(sizes, Space.EQUATIONS, transposed=False)[0])
        finally:
            sizes.destroy()
            host.destroy()

    def _complex_form(self, mat: Mat) -> Mat:
        matrix: Matrix = self.layout.matrix(mat, ProductCounter())
        try:
            return to_aij(matrix.csr(), mat.getComm())
        finally:
            matrix.destroy()

    def destroy(self) -> None:
        self._cleanup.close()
