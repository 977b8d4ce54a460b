"""Where the runs of a study go different ways, which decides how they can share a vector."""

from typing import Any

from jaxcoco._common import jaxprs

SCATTERED_ROW = 16  # entries, which fill a vector


def divergence_of(closed: Any, changing: int) -> dict[str, Any]:
    """A model's `scattered` and `branches`. The first inputs are those that differ between runs."""
    sizes, branches = [], []

    def rule(eqn: Any, changes: list[bool]) -> list[bool]:
        if eqn.primitive.name.startswith("scatter") and changes[1]:
            new, window = eqn.invars[2].aval, eqn.params["dimension_numbers"].update_window_dims
            sizes.append(new.size * (new.ndim - 1 in window and new.shape[-1] >= SCATTERED_ROW))
        branches.append(eqn.primitive.name == "cond" and changes[0])
        return [any(changes)] * len(eqn.outvars)

    differing = [place < changing for place in range(len(closed.in_avals))]
    jaxprs.interpret(closed, differing, rule, lambda _: False)
    return {"scattered": sum(sizes), "branches": any(branches)}
