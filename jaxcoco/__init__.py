"""Constrained online convex optimization in JAX.

The public names are listed in `__init__.pyi`. They load on first use, so importing the package is
instant and starts no back end.
"""

import lazy_loader

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
