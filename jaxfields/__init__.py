"""Simulate anisotropic fractal random fields and fit them to data, in JAX.

The public interface is what ``__init__.pyi`` lists. Each name loads on first use, so that the command line
starts fast and importing the package starts no backend.
"""

import lazy_loader

__version__ = "0.4.1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
