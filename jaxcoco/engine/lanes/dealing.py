"""How a tile's runs are dealt out to vector lanes, and where each one's arrays are."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcoco.engine.lanes.assembly import CACHE_LINE

VECTOR = 16  # entries that are taken at a time, whatever the processor


class Lanes(NamedTuple):
    """A vector holds `cells` × `seeds` runs. A tile is strips of seeds, each with `groups` vectors."""

    groups: int
    cells: int
    seeds: int

    @property
    def count(self) -> int:
        return self.cells * self.seeds

    def strips(self, seeds: int) -> int:
        return -(-seeds // self.seeds)

    def record(self, like: dict[str, Any]) -> np.dtype:
        """The arrays of one vector of runs. None that fills a cache line starts inside one."""
        formats = [np.dtype((a.dtype, (*a.shape, self.cells, self.seeds))) for a in like.values()]
        offsets, end = [], 0
        for each in formats:
            step = min(CACHE_LINE, 1 << max(3, (each.itemsize - 1).bit_length()))
            offsets.append(-(-end // step) * step)
            end = offsets[-1] + each.itemsize
        size = math.ceil(end / CACHE_LINE) * CACHE_LINE
        return np.dtype({"names": [*like], "formats": formats, "offsets": offsets, "itemsize": size})

    def dealt(self, array: np.ndarray, strips: int) -> np.ndarray:
        """From the axes (..., cell, seed) to (strip, group, ..., cell, seed). Spare lanes repeat."""
        wanted = self.groups * self.cells, strips * self.seeds
        if array.shape[-2:] != wanted:
            spare = [(0, n - size) for n, size in zip(wanted, array.shape[-2:], strict=True)]
            array = np.pad(array, [(0, 0)] * (array.ndim - 2) + spare, "edge")
        array = array.reshape(*array.shape[:-2], self.groups, self.cells, strips, self.seeds)
        return np.moveaxis(array, (-2, -4), (0, 1))

    def collected(self, array: np.ndarray, cells: int, seeds: int) -> np.ndarray:
        """Undo `dealt`."""
        strips, last = len(array), array.ndim - 1
        array = array.transpose(*range(2, last - 1), 1, last - 1, 0, last)
        array = array.reshape(*array.shape[:-4], self.groups * self.cells, strips * self.seeds)
        return array[..., :cells, :seeds]
