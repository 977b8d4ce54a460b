"""The figure of a sweep over horizons."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcoco.errors import InputError
from jaxcoco.plots import style
from jaxcoco.plots.panels import Panel, all_panels, new_figure, values_in
from jaxcoco.results.cells import cells_of, is_over_horizons
from jaxcoco.results.summary import final_interval, log_slope, over_horizons


def horizons(result: xr.Dataset, *, hard: bool | None = None) -> Figure:
    """Draw final regret, violation and metrics against the horizon, with their fitted exponents.

    Args:
        result: What `simulate` returned for `rounds=Sweep([...])`.
        hard: Draw Σ max(g, 0) in place of Σ g, the sum of the constraint g over the rounds. By
            default this is done in the adversarial setting.

    Returns:
        A matplotlib Figure of the means over seeds, with 95% intervals. A line whose means are all
        positive has its fitted power of T in the legend.

    Examples:
        >>> import jaxcoco as coco
        >>> problem, rounds = coco.catalog.scalar_budget(), coco.Sweep([4000, 16_000])
        >>> result = coco.simulate(problem, coco.DriftPlusPenalty(), rounds=rounds, seeds=8)
        >>> [ax.get_ylabel() for ax in coco.plots.horizons(result).axes]
        ['final regret', 'final violation']

    References:
        docs/experiments.md, "Horizons".
    """
    next(cells_of(result))  # which refuses what is no result
    if not is_over_horizons(result):
        raise InputError("this plot needs several horizons: run simulate with rounds=Sweep([...])")
    styles = style.Styles(result.isel(horizon=0, drop=True))
    figure, axes = new_figure(len(panels := all_panels(result, hard)), width=5)
    draw_growth(axes, styles, panels, result)
    styles.explain(figure, axes, [], markers=True)
    return figure


def draw_growth(
    axes: list[Axes], styles: style.Styles, panels: list[Panel], result: xr.Dataset
) -> None:
    groups, every = over_horizons(list(cells_of(result))), result["horizon"].values
    even = np.geomspace(every.min(), every.max(), 4)
    ticks = np.unique(every[np.abs(np.log(every[:, None] / even)).argmin(axis=0)])
    for ax, panel in zip(axes, panels, strict=True):
        drawn, fits = [], []
        for series in styles.series:
            group = groups.get(tuple(series.labels.items()), [])
            T = np.array([cell["horizon"].item() for cell in group])
            found = [
                final_interval(cell, panel[0], values_in(cell, panel)[:, -1], 0.95)
                for cell in group
            ]
            mean, low, _ = np.reshape(found, (-1, 3)).T
            look = {"color": series.colour, "linestyle": series.dash, "marker": series.marker}
            ax.errorbar(T, mean, np.nan_to_num(mean - low), **look, ms=4, linewidth=1.3)
            drawn.append(mean)
            if np.isfinite(exponent := log_slope(mean[None], T, 0.95)[0]):
                fits.append(Line2D([], [], **look, ms=4, label=f"$T^{{{exponent:.2f}}}$"))
        style.tidy(ax, xscale="log", xlabel="horizon T", ylabel=f"final {panel[2]}")
        ax.set_xticks(ticks, [f"{T:,}" if T < 1e6 else f"{T:.2g}" for T in ticks])
        ax.set_xticks([], minor=True)
        style.signed_log(ax, "y", drawn, decades=2)
        if fits and not styles.crowded:
            ax.legend(handles=fits, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
