"""A problem on a table, which can also tell its outcome in its own field's terms."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcoco._common import checks
from jaxcoco._common.trees import Tree, static
from jaxcoco.problem import Problem
from jaxcoco.streams import Bootstrap, Replay, Stream


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    source: str
    notes: list[str]  # what was dropped, guessed or changed on the way from the table
    limit: str
    metrics: dict[str, Any]  # for `simulate`
    measure: Callable[[dict[str, Any], int], dict[str, float]]  # of one run's totals and its rounds
    naive_name: str
    naive: Tree
    names: Sequence[str] = ()  # of the decision's coordinates


class Application(Problem):
    guide: Guide = static(default=None)

    def _coordinate_names(self) -> Sequence[str]:
        return self.guide.names if self.guide else ()


def rows(data: Tree, replay: bool) -> Stream:
    return Replay(data) if checks.flag("replay", replay) else Bootstrap(data)


def largest_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, axis=1).max())


def means(totals: dict[str, Any], rounds: int) -> dict[str, float]:
    return {name: total / rounds for name, total in totals.items()}
