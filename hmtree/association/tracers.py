"""An epoch's tracers within a range of particle IDs, as both engines hold them."""

from typing import NamedTuple, Self

import numpy as np

from hmtree.association.ranges import Join
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import kernel

_SAMPLING = 256


class Tracers(NamedTuple):
    """An epoch's files one after another, with the row at which each ends.

    Every file is sorted by particle ID, so a stretch of IDs is a slice of each. A join goes a
    stretch at a time, which keeps its table within the processor's cache and needs no sort.
    """

    particle_id: np.ndarray
    halo_id: np.ndarray
    weight: np.ndarray
    ends: np.ndarray

    @classmethod
    def read(cls, join: Join, snapshot: int, workspace: Workspace) -> Self:
        """Before the first snapshot there are none."""
        (ids, halos, weights), ends = join.read_epoch(snapshot, workspace, "halo_id", "weight")
        return cls(ids, halos, weights, ends)

    def edges(self, length: int) -> np.ndarray:
        """The IDs between stretches of about this many tracers."""
        step = max(1, length // _SAMPLING)
        return np.sort(self.particle_id[::_SAMPLING])[step::step].copy()

    def cuts(self, edges: np.ndarray) -> np.ndarray:
        """For each stretch and each file, the row at which it starts; and then the files' ends."""
        return _cuts(self.particle_id, self.ends, edges)


@kernel
def _cuts(ids: np.ndarray, ends: np.ndarray, edges: np.ndarray) -> np.ndarray:
    cuts, row = np.empty((len(edges) + 2, len(ends)), np.int64), np.int64(0)
    for file in range(len(ends)):
        cuts[0, file] = row
        for k in range(len(edges)):
            stride = 1
            while row + stride <= ends[file] and ids[row + stride - 1] < edges[k]:
                row, stride = row + stride, 2 * stride
            while stride := stride >> 1:
                if row + stride <= ends[file] and ids[row + stride - 1] < edges[k]:
                    row += stride
            cuts[k + 1, file] = row
        cuts[-1, file] = row = ends[file]
    return cuts
