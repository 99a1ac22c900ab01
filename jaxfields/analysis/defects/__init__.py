"""What an instrument adds to a measurement: offsets between scan lines, scars and spikes. It runs on the host."""

from jaxfields.analysis.defects.finding import find_defects
from jaxfields.analysis.defects.mending import level_lines, mask_outliers

__all__ = ["find_defects", "level_lines", "mask_outliers"]
