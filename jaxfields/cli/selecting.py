"""Applying ``--region`` to what was read."""

import dataclasses

from jaxfields.io.readers.measurement import Measurement


def restrict(data: Measurement, region: list[int] | None) -> Measurement:
    if region is None:
        return data
    if data.points is not None:
        raise ValueError("--region is for grids, and these data are scattered")
    values, place = data.values, data.georeference
    pairs = list(zip(region[::2], region[1::2], strict=False))
    inside = (0 <= start < stop <= size for (start, stop), size in zip(pairs, values.shape, strict=False))
    if len(region) != 2 * values.ndim or not all(inside):
        raise ValueError(f"--region needs 0 ≤ START < STOP ≤ size for each axis of {values.shape}; got {region}")
    values = values[tuple(slice(*pair) for pair in pairs)]
    place = place and place.cropped(*region[::2][-2:])
    return dataclasses.replace(data, values=values, georeference=place, affine=None)
