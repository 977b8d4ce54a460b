"""A part of the domain around a point, in which tolerances suit the values at that point.

The solver's tolerances are shares of each function's range. In a very wide domain, with a steep
function or with unscaled features, those dwarf what the functions are near the answer. A point that
is best in a window, and not on its edge, is best in the domain, since the program is convex.
"""

import numpy as np

from jaxcoco.comparator.cuts import FEASIBLE
from jaxcoco.comparator.local_solvers import Program
from jaxcoco.comparator.units import Units

COARSE = 1e-3  # a function's size at the answer, over its range
ROOM = 30  # how many times its size a function may change along one coordinate of a window
CANCELLED = 1e-4  # of its terms: the size of a loss that happens to be 0
NARROWEST = 1e-6, 1e-14  # of a coordinate's size, and of the domain's width


def narrowed(program: Program, x: np.ndarray) -> Program | None:
    """The window of an answer, if it needs one."""
    with np.errstate(all="ignore"):
        return window_around(program, x, Units.around(program, x))


def window_around(
    program: Program, x: np.ndarray, units: Units, room: float = ROOM
) -> Program | None:
    """The program in a box around x, or None if the whole domain will do."""
    (loss, slope), (values, normals) = program.objective(x), program.constraints(x)
    whole, terms = program.width, np.abs(values) + np.abs(normals) @ np.abs(x)
    size = max(abs(loss), CANCELLED * np.abs(slope) @ np.abs(x), units.least_loss)
    sizes = np.append(size, terms)
    # A constraint without terms, such as max(x, 0) at 0, looks the same at every scale.
    sized = terms > 10 * NARROWEST[1] * np.abs(normals) @ whole
    binding = np.append(True, sized & (values > -10 * FEASIBLE * units.constraints))
    if not (binding & (sizes < COARSE * np.append(units.loss, units.constraints))).any():
        return None

    def within(reach: np.ndarray) -> Program:
        lower, upper = np.maximum(program.lower, x - reach), np.minimum(program.upper, x + reach)
        return program._replace(lower=lower, upper=upper)

    def change(window: Program) -> np.ndarray:
        """Along each coordinate, the most that a function changes, in multiples of its size."""
        width, found = window.width, []
        for place in (places, 1 - places):
            y = (x + program.project(window.lower + width * place)) / 2
            # Planes are exact for the linear part of a constraint, however wide the window.
            slopes = np.vstack([program.objective(y)[1], program.constraints(y)[1] - normals])
            found.append(np.abs(slopes[binding]) * width / sizes[binding, None].clip(1e-300))
        return np.nan_to_num(found, nan=1e300).max(axis=(0, 1))

    places, reach = np.random.default_rng(0).random(len(x)), whole
    least = np.maximum(NARROWEST[0] * np.abs(x), NARROWEST[1] * whole)
    # The steepest coordinates go first, since they make the slopes along the others look large.
    while (changes := change(within(reach)) * (reach > least)).max() > room:
        reach = np.where(changes > max(room, changes.max() / 10), reach / 5, reach)
    return None if reach is whole else within(reach)
