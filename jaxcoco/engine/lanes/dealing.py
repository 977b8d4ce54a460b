"""How a tile's runs are dealt out to vector lanes."""

from typing import NamedTuple

import numpy as np

from jaxcoco._common import trees

VECTOR = 16  # entries that are taken at a time, whatever the processor


class Lanes(NamedTuple):
    """A vector holds `cells` × `seeds` runs. A tile is strips of seeds, each of `groups` vectors."""

    groups: int
    cells: int
    seeds: int
    across: bool = True

    @property
    def count(self) -> int:
        return self.cells * self.seeds if self.across else 1

    @property
    def batch(self) -> tuple[int, ...]:
        """The axis that leads each of a run's arrays, if several seeds go along their own."""
        return (self.seeds,) * (self.seeds > self.count)

    def strips(self, seeds: int) -> int:
        return -(-seeds // self.seeds)

    def covered(self, seeds: int) -> tuple[int, int]:
        """The cells and seeds that are played for a tile, spare lanes included."""
        return self.groups * self.cells, self.strips(seeds) * self.seeds

    def room(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """An array that ends with the axes (cell, seed), in the order that a kernel goes through."""
        if self.count > 1:
            return trees.aligned_empty(shape, dtype)
        runs_first = trees.aligned_empty((shape[0], *shape[-2:], *shape[1:-2]), dtype)
        return runs_first.transpose(0, *range(3, len(shape)), 1, 2)


def fill_with_edges(room: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Put an array into a room that may have more cells and seeds, which repeat the last."""
    cells, seeds = array.shape[-2:]
    room[..., :cells, :seeds] = array
    room[..., cells:, :seeds] = array[..., -1:, :]
    room[..., seeds:] = room[..., seeds - 1 : seeds]
    return room
