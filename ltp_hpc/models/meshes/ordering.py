"""The order of a mesh's unknowns, which keeps neighbours near each other: reverse Cuthill-McKee.

Stored states and checkpoints rely on it, so on any number of ranks it is exactly the order that SciPy gives on one.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.sharing import Directory
from ltp_hpc.models.meshes.partition import Part


def _degrees_and_turns(part: Part, links: Matrix) -> tuple[Array, Array]:
    """The number of each node's neighbours, and its turn to start the search of a body."""
    directory, layout = part.directory, part.directory.layout
    entries = np.ones(links.nnz, bool), part.nodes[links.indices], links.indptr
    pattern = layout.summed(part.nodes, sp.csr_matrix(entries, shape=(len(part.nodes), layout.n)))
    degrees = np.diff(pattern.indptr).astype(np.int32)
    # SciPy leaves ties to a sort that is not stable, so rank 0 repeats that sort, of 4 bytes a node.
    whole = layout.gather(degrees)
    turns = layout.scatter(None if whole is None else np.argsort(np.argsort(whole)))
    return directory.spread(degrees), directory.spread(turns)


def _first_finds(finds: Array) -> Array:
    """Rows of a finder's place, a degree and a node, in that order, with each node once."""
    finds = finds[np.lexsort(finds.T[::-1])]
    return finds[np.sort(np.unique(finds[:, 2], return_index=True)[1])]


def _search_places(part: Part, links: Matrix) -> Array:
    """The place of each node in a breadth-first search, of which all ranks know one front at a time."""
    comm, nodes, (degrees, turns) = part.comm, part.nodes, _degrees_and_turns(part, links)
    places, done, front = np.full(len(nodes), -1), 0, nodes[:0]
    while done < part.node_count:
        if not len(front):
            waiting = np.where(places < 0, turns, part.node_count)
            first = (waiting.min(), nodes[waiting.argmin()]) if len(nodes) else (part.node_count, 0)
            front = np.array([comm.allreduce(first, op=min)[1]])
        rows = np.searchsorted(nodes, front)
        known = np.flatnonzero(rows < np.searchsorted(nodes, front, side="right"))
        places[rows[known]], neighbours = done + known, links[rows[known]]
        finders, found = np.repeat(known, np.diff(neighbours.indptr)), neighbours.indices
        finds = _first_finds(np.column_stack([finders, degrees[found], nodes[found]])[places[found] < 0])
        done, front = done + len(front), _first_finds(np.vstack(comm.allgather(finds)))[:, 2]
    return places


def unknown_rows(part: Part, links: Matrix, free: Array) -> tuple[Array, int]:
    """The row of each of this rank's nodes, or -1 unless it is `free`; and the number of rows. Collective."""
    if part.comm.size == 1:
        order = reverse_cuthill_mckee(links, symmetric_mode=True)
        places = np.argsort(order)
    else:
        places = part.node_count - 1 - _search_places(part, links)
        order = np.argsort(places)
    order, rows = order[free[order]], np.full(len(free), -1)
    unknowns = Directory(places[order], part.node_count, part.comm)
    rows[order] = unknowns.numbers
    return rows, unknowns.count
