"""Asking early for the next rows of a large matrix. It changes no number, and cannot fault.

A sum reads short pieces of several rows, and the processor does not foresee where the next begin.
"""

from collections.abc import Iterable

from jaxcoco.engine.lanes.storage import Index, offset_of
from jaxcoco.engine.lanes.tensors import Reader

OUT_OF_CACHE = 12 * 2**20  # bytes; for a smaller matrix, asking costs more than it saves
AHEAD = 16  # rows, for a sum that goes down a whole column


def fetch_ahead(read: Reader, terms: Iterable[Index], panel: int | None) -> None:
    """For what one pass of a sum's loop has loaded. Panels of this size are taken backwards."""
    summed = {index.key for index in terms}
    for tensor, points in read.loads.items():
        *_, row, column = -1, -1, *(axis for axis, size in enumerate(tensor.shape) if size > 1)
        if row < 0 or tensor.varying or tensor.size * tensor.dtype.itemsize < OUT_OF_CACHE:
            continue
        vectors = [point for point in points if point[column].width > 1]
        if points[0][row].key in summed:
            ahead, wanted = -panel if panel else AHEAD, vectors or points[-1:]
        else:
            ahead, wanted = len({point[row].key for point in points}), vectors
        for point in wanted:
            offset = offset_of(point, tensor.shape) + ahead * tensor.shape[column]
            tensor.storage.prefetch(read.routine, offset)
