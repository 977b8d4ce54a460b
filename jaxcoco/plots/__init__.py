"""Figures of a result. Each function returns a matplotlib Figure, to show, edit or save."""

from jaxcoco.plots.figures import curves, multiplier, path, spread, tradeoff

__all__ = ["curves", "multiplier", "path", "spread", "tradeoff"]
