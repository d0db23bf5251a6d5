"""Small patches of a matrix's graph, in which a field with next to no stiffness is looked for."""

import numpy as np

from ..linalg.jit import kernel
from ..linalg.row_kernels import Csr, Rows, magnitude


@kernel
def grow_patch(own: Csr, centre: int, links: np.ndarray, frontier: np.ndarray, patch: np.ndarray) -> int:
    """Fill ``patch`` with rows around a centre, and return how many there are.

    The next row is always the one that has the largest share of its couplings inside, which keeps the patch compact.
    ``links`` counts those couplings. It must be zero, and is left so.
    """
    frontier[0] = centre
    links[centre] = 1
    waiting = 1
    count = 0
    while waiting and count < len(patch):
        best = 0
        best_share = 0.0
        for place in range(waiting):
            row = frontier[place]
            share = links[row] / (own.starts[row + 1] - own.starts[row] + 1)
            if share > best_share:
                best = place
                best_share = share
        row = frontier[best]
        waiting -= 1
        frontier[best] = frontier[waiting]
        patch[count] = row
        count += 1
        for k in range(own.starts[row], own.starts[row + 1]):
            column = own.columns[k]
            if links[column] == 0:
                if waiting == len(frontier):
                    continue
                frontier[waiting] = column
                waiting += 1
            links[column] += 1
    for place in range(waiting):
        links[frontier[place]] = 0
    for place in range(count):
        links[patch[place]] = 0
    return count


@grow_patch.without_numba
def _(own: Csr, centre: int, links: np.ndarray, frontier: np.ndarray, patch: np.ndarray) -> int:
    share_of_link = 1 / (np.diff(own.starts) + 1)
    shares = np.zeros(len(share_of_link))
    shares[centre] = 1
    for count in range(len(patch)):
        row = patch[count] = shares.argmax()
        if not shares[row] > 0:
            return count
        shares[row] = -np.inf
        columns = own.columns[own.starts[row] : own.starts[row + 1]]
        shares[columns] += share_of_link[columns]
    return len(patch)


@kernel
def extract_patch(
    rows: Rows, patch: np.ndarray, units: np.ndarray, places: np.ndarray, block: np.ndarray, sizes: np.ndarray
) -> int:
    """Copy the rows of a patch into the columns of ``block``, which must be zero. Return how many unknowns they touch.

    The patch's own unknowns come first. Each is multiplied by its unit: ``units`` has one for all, or one for
    each own unknown and each ghost. ``sizes`` receives the absolute sums of the rows. ``places`` is work space of that
    second length, which must be zero and is left so.
    """
    own_count = len(rows.own.starts) - 1
    stride = min(len(units) - 1, 1)
    width = len(patch)
    for i in range(width):
        places[patch[i]] = i + 1
    for i in range(len(patch)):
        sizes[i] = 0
        for csr, first in ((rows.own, 0), (rows.far, own_count)):
            for k in range(csr.starts[patch[i]], csr.starts[patch[i] + 1]):
                column = first + csr.columns[k]
                if places[column] == 0:
                    width += 1
                    places[column] = width
                value = csr.values[k] * units[stride * column]
                block[places[column] - 1, i] = value
                sizes[i] += magnitude(value)
    for i in range(len(patch)):
        places[patch[i]] = 0
        for csr, first in ((rows.own, 0), (rows.far, own_count)):
            for k in range(csr.starts[patch[i]], csr.starts[patch[i] + 1]):
                places[first + csr.columns[k]] = 0
    return width


@extract_patch.without_numba
def _(
    rows: Rows, patch: np.ndarray, units: np.ndarray, places: np.ndarray, block: np.ndarray, sizes: np.ndarray
) -> int:
    parts = (rows.own, 0), (rows.far, len(rows.own.starts) - 1)
    spans = [(csr, first, slice(*csr.starts[row : row + 2])) for row in patch for csr, first in parts]
    columns = np.concatenate([first + csr.columns[span] for csr, first, span in spans])
    values = np.concatenate([csr.values[span] for csr, _, span in spans]) * np.broadcast_to(units, len(places))[columns]
    members = np.repeat(np.arange(len(spans)) // len(parts), [span.stop - span.start for _, _, span in spans])
    unknowns = np.concatenate([patch, np.setdiff1d(columns, patch)])
    place_of = np.empty_like(places)
    place_of[unknowns] = np.arange(len(unknowns))
    block[place_of[columns], members] = values
    sizes[:] = np.bincount(members, magnitude(values), len(patch))
    return len(unknowns)
