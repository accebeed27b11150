"""Rows that one rank needs of those that the others hold."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from qlbig.distributed.team import NOTICE, SplitRows
from qlbig.kernels.lanes import Lanes
from qlbig.runtime.types import Block

TAG = NOTICE + 1


class Halo:
    """A plan to fetch the rows `wanted`, by their global numbers in rising order, of anything split as `rows`."""

    def __init__(self, rows: SplitRows, wanted: np.ndarray) -> None:
        self.rows, self.wanted = rows, wanted
        places = [slice(*ends) for ends in pairwise(np.searchsorted(wanted, rows.ends))]
        requests = [wanted[place] - start for place, start in zip(places, rows.ends, strict=False)]
        self._asked = rows.team.exchange(requests)
        self._sources = [(rank, place) for rank, place in enumerate(places) if place.stop > place.start]
        self._targets = [(rank, asked) for rank, asked in enumerate(self._asked) if len(asked)]

    def fill(self, block: Lanes) -> None:
        """Put the wanted rows after this rank's own. Only neighbours talk, and there is no roll call."""
        communicator, ghosts = self.rows.team.communicator, block[self.rows.size :]
        requests = [communicator.Irecv(ghosts[place], rank, TAG) for rank, place in self._sources]
        requests += [communicator.Isend(block.take(asked, axis=0), rank, TAG) for rank, asked in self._targets]
        MPI.Request.Waitall(requests)

    def fetch(self, block: sp.csr_array) -> sp.csr_array:
        return stacked(self.rows.team.exchange([block[asked] for asked in self._asked]))


def stacked(pieces: list[Block | sp.csr_array]) -> Block | sp.csr_array:
    return sp.vstack(pieces, format="csr") if sp.issparse(pieces[0]) else np.concatenate(pieces)
