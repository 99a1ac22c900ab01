"""Applying ``--region``, ``--mask`` and ``--spacing`` to what was read."""

import dataclasses
from typing import Any

import numpy as np

from jaxfields.domains import per_axis
from jaxfields.io.read import Measurement
from jaxfields.numerics.checks import POSITIVE


def restrict(data: Measurement, region: list[int] | None, mask: np.ndarray | None, spacing: Any) -> Measurement:
    values = data.values
    if data.points is not None and (region is not None or spacing is not None):
        raise ValueError("--region and --spacing are for grids, and these data are scattered")
    if mask is not None:
        if mask.shape != values.shape:
            raise ValueError(f"the mask must have the data's shape {values.shape}; got {mask.shape}")
        values = np.where((mask != 0) & ~np.isnan(mask), values, np.nan)
    if region is not None:
        pairs = list(zip(region[::2], region[1::2], strict=False))
        inside = (0 <= start < stop <= size for (start, stop), size in zip(pairs, values.shape, strict=False))
        if len(region) != 2 * values.ndim or not all(inside):
            raise ValueError(f"--region needs 0 ≤ START < STOP ≤ size for each axis of {values.shape}; got {region}")
        values = values[tuple(slice(*pair) for pair in pairs)]
    if spacing is not None:
        data = dataclasses.replace(data, spacing=per_axis("--spacing", spacing, values.ndim, POSITIVE), unit=None)
    return dataclasses.replace(data, values=values)
