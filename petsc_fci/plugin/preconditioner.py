"""All that is built from one of the host's matrices."""

from contextlib import ExitStack
from dataclasses import replace

from ..linalg.creation import to_aij
from ..linalg.layouts import Layout, Native
from ..linalg.matrix import Matrix, ProductCounter
from ..options_table import Settings
from ..routes.route import Supplies
from ..runtime import Mat, ask
from ..solve.selector import Experience, RouteSelector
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
        with ExitStack() as stack:
            stack.callback(mat.destroy)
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
            stack.callback(self.selector.discard)
            self._cleanup = stack.pop_all()

    def _complex_form(self, mat: Mat) -> Mat:
        matrix: Matrix = self.layout.matrix(mat, ProductCounter())
        try:
            return to_aij(matrix.csr(), mat.getComm())
        finally:
            matrix.destroy()

    def destroy(self) -> None:
        self._cleanup.close()
