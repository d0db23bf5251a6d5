"""A model and a matrix to try the driver on."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..runtime import PETSc
from .files.temporary import PendingFile
from .problems import specimens
from .problems.models import salt_section

_MODEL = Path("model.npy")
_MATRIX = Path("matrix.npz")
_MODEL_SHAPE = (100, 250)
_GRID_SHAPE = (48, 48, 48)


def write_samples(ranks: Collectives) -> None:
    """Write both into the current folder, unless a file of either name is there."""
    with ranks.agreement():
        if ranks.rank == 0:
            _write()
    PETSc.Sys.Print(f"wrote {_MODEL}, a synthetic salt dome for -spacing 20, and {_MATRIX}, a 3D grid with a PML")


def _write() -> None:
    for path in (_MODEL, _MATRIX):
        if path.exists():
            raise FCIError(f"-samples would overwrite {path}: run it in another folder")
    writers = {
        _MODEL: lambda file: np.save(file, salt_section(_MODEL_SHAPE)),
        _MATRIX: lambda file: sp.save_npz(file, specimens.grid(_GRID_SHAPE, layers=True)),
    }
    for path, write in writers.items():
        pending = PendingFile("-samples", path)
        try:
            with pending.writing(), pending.path.open("wb") as file:
                write(file)
            pending.commit()
        finally:
            pending.discard()
