"""Figures. Each function but `report` draws on ``ax``, or on a new figure, and returns the axes."""

from jaxfields.plot.fields import field
from jaxfields.plot.fits import angle_function, log_log, variogram
from jaxfields.plot.groups import comparison
from jaxfields.plot.local import hurst_map, orientation
from jaxfields.plot.pages import report
from jaxfields.plot.spectra import spectrum

__all__ = [
    "angle_function",
    "comparison",
    "field",
    "hurst_map",
    "log_log",
    "orientation",
    "report",
    "spectrum",
    "variogram",
]
