"""How the cells of a result are told apart in a plot."""

from typing import Any, Final, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcoco.plots import fonts
from jaxcoco.results.cells import cells_of, label_of, surviving

# Okabe and Ito's palette, without the yellow that fades on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 1)))
MARKERS = "os^Dv<P"


def plain(text: str) -> str:
    """Text that matplotlib can draw, and neither typesets nor hides from a legend."""
    return (" " if text.startswith("_") else "") + fonts.drawable(text).replace("$", r"\$")


class Series(NamedTuple):
    labels: dict[str, Any]
    cell: xr.Dataset  # without failed runs
    colour: Any
    dash: Any
    marker: str
    legend: str


class Styles:
    """A few cells get a colour each. Many get a colour bar for the longest sweep."""

    def __init__(self, result: xr.Dataset) -> None:
        cells = [(labels, surviving(cell)) for labels, cell in cells_of(result)]
        swept = [name for labels, _ in cells for name in labels if name != "algorithm"]
        swept = [name for name in swept if result[name].dtype.kind in "iuf"]  # a bar needs numbers
        self.crowded = len(cells) > len(COLOURS)
        self.shaded = max(swept, key=lambda n: result[n].size) if self.crowded and swept else None
        self.values = np.sort(result[self.shaded].values) if self.shaded else np.empty(0)
        self.shades = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(self.values)))
        # Beside viridis, only the warm colours and black stay distinct.
        palette = ("#D55E00", "#000000", "#CC79A7", "#E69F00") if self.shaded else COLOURS
        numbers: dict[str, int] = {}
        self.series = []
        for labels, cell in cells:
            legend = label_of({name: labels[name] for name in labels if name != self.shaded})
            i = numbers.setdefault(legend, len(numbers))
            colour = palette[i % len(palette)]
            if self.shaded in labels:
                colour = self.shades[np.searchsorted(self.values, labels[self.shaded])]
            dash, marker = DASHES[i % len(DASHES)], MARKERS[i % len(MARKERS)]
            self.series.append(Series(labels, cell, colour, dash, marker, plain(legend)))

    def _handle(self, series: Series, markers: bool) -> Line2D:
        colour = "0.4" if self.shaded in series.labels else series.colour
        dash: Any = "none" if markers else series.dash
        marker = series.marker if markers else None
        return Line2D([], [], color=colour, linestyle=dash, marker=marker, label=series.legend)

    def explain(
        self, figure: Figure, axes: list[Axes], extra: list[Line2D], markers: bool = False
    ) -> None:
        """The legend, and the colour bar if there is one."""
        entries = {each.legend: self._handle(each, markers) for each in self.series}
        handles = [*entries.values(), *extra]
        widest = max(len(str(handle.get_label())) for handle in handles)
        columns = max(1, min(len(handles), int(figure.get_figwidth() * 12 / (widest + 9))))
        below: Final = "outside lower center"
        figure.legend(handles=handles, loc=below, ncols=columns, frameon=False, fontsize="small")
        if self.shaded:
            count = len(self.values)
            norm = mpl.colors.Normalize(-0.5, count - 0.5)
            scale = mpl.cm.ScalarMappable(norm, mpl.colors.ListedColormap(self.shades))
            ticks = np.unique(np.linspace(0, count - 1, min(count, 7)).round().astype(int))
            name = "δ" if self.shaded == "delta" else plain(self.shaded)
            bar = figure.colorbar(scale, ax=axes, label=name, pad=0.02, aspect=30)
            bar.set_ticks(ticks.tolist(), labels=[f"{value:.3g}" for value in self.values[ticks]])
        fonts.with_fonts(figure)


def tidy(ax: Axes, **labels: Any) -> None:
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)


def signed_log(ax: Axes, axis: str, values: list[np.ndarray], decades: int = 4) -> None:
    """A logarithmic scale that also shows 0 and negative values, if there are any."""
    flat = np.concatenate([np.zeros(0), *map(np.ravel, values)])
    flat = flat[np.isfinite(flat)]
    if not flat.any():
        return
    top = np.floor(np.log10(np.abs(flat).max()))
    if flat.min() > 10 ** (top - 3 * decades):
        ax.set(**{f"{axis}scale": "log"})
        return
    # Unlike symlog, asinh puts no kink in a curve where the scale turns linear.
    linear, ruler = 10 ** (top - decades), getattr(ax, f"{axis}axis")
    getattr(ax, f"set_{axis}scale")("asinh", linear_width=linear / 2)
    ruler.set_major_locator(mpl.ticker.SymmetricalLogLocator(linthresh=linear, base=10))
    ruler.set_minor_locator(mpl.ticker.NullLocator())
    ax.autoscale_view()  # the margins were taken on the linear scale
    (ax.axhline if axis == "y" else ax.axvline)(0, color="0.5", linewidth=0.6, zorder=0)
