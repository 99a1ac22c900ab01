"""Placing a mask on a measurement, by the geometry that both of them state."""

import dataclasses
import os

import numpy as np

from jaxfields.analysis.data import DataLike
from jaxfields.io.georeference import Georeference
from jaxfields.io.read import read
from jaxfields.io.readers.measurement import Measurement
from jaxfields.numerics.missing import unwrap
from jaxfields.numerics.notices import Notice

_FEW_LABELS = 3  # a mask with no more values than this is taken as it is
_SAME = 1e-3  # of a step


def masked(data: Measurement, mask: str | os.PathLike[str] | DataLike, label: float | None = None) -> Measurement:
    """The data with NaN wherever the mask is 0 or missing; or, with a ``label``, wherever it has another value."""
    mask = read(mask) if isinstance(mask, str | os.PathLike) else mask
    chosen, notices = _chosen(np.ma.filled(np.ma.asarray(unwrap(mask)).astype(float), np.nan), label)
    frames = _frames(data, mask) if isinstance(mask, Measurement) else None
    if frames is not None and not (chosen.shape == data.values.shape and _coincide(*frames, chosen.shape)):
        chosen = _resampled(chosen, data.values.shape, *frames)
        notices += (Notice("mask", "The mask lies on another grid than the data, and was placed by its own geometry."),)
    if chosen.shape != data.values.shape:
        raise ValueError(f"the mask must have the data's shape {data.values.shape}; got {chosen.shape}")
    if not chosen.any():
        raise ValueError("the mask leaves none of the data: it is empty, or it lies elsewhere")
    return dataclasses.replace(data, values=np.where(chosen, data.values, np.nan), notices=data.notices + notices)


def _chosen(values: np.ndarray, label: float | None) -> tuple[np.ndarray, tuple[Notice, ...]]:
    labels = np.unique(values[values == values])
    if label is not None:
        if label not in labels:
            listed = ", ".join(f"{each:g}" for each in labels[:20]) + ", …" * (len(labels) > 20)
            raise ValueError(f"the mask has no label {label:g}; it has {listed}")
        return values == label, ()
    if len(labels) > _FEW_LABELS and labels[-1] > 0:
        # Compression and resampling leave a fringe of small values, and nearly all the rest at the top.
        inside = values > labels[-1] / 2
        fringed = labels[labels > 0][0] < 0.1 * labels[-1] and np.mean(values[inside] > 0.8 * labels[-1]) > 0.8
        if fringed or (labels % 1).any():
            text = f"The mask has blurred edges, so only its values above {labels[-1] / 2:g} were taken as inside."
            return inside, (Notice("mask", text),)
    return (values != 0) & (values == values), ()


def _frames(data: Measurement, mask: Measurement) -> tuple[np.ndarray, np.ndarray] | None:
    """The matrices that take each one's ``(*index, 1)`` to a common space, if both have one."""
    if data.affine is not None and mask.affine is not None:
        return data.affine, mask.affine
    ours, theirs = data.georeference, mask.georeference
    if ours is None or theirs is None:
        return None
    if ours.crs and theirs.crs and ours.crs != theirs.crs:
        from pyproj import CRS  # a georeference is only read where it is installed

        if not CRS.from_wkt(ours.crs).equals(CRS.from_wkt(theirs.crs), ignore_axis_order=True):
            raise ValueError("the mask is in another reference system than the data; reproject it first")
    return _centres(ours), _centres(theirs)


def _centres(place: Georeference) -> np.ndarray:
    a, b, c, d, e, f = place.transform
    return np.array([[b, a, c + (a + b) / 2], [e, d, f + (d + e) / 2]])


def _coincide(ours: np.ndarray, theirs: np.ndarray, shape: tuple[int, ...]) -> bool:
    drift = np.abs(ours - theirs) @ [*shape, 1]
    return bool(drift.max() < _SAME * max(shape) ** 0.5 * np.linalg.norm(ours[:, :-1], axis=0).min())


def _resampled(chosen: np.ndarray, shape: tuple[int, ...], ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The nearest of the mask's cells to each of the data's. What the mask does not cover is left out."""
    steps, moved = theirs[:, :-1], ours.copy()
    moved[:, -1] -= theirs[:, -1]
    to_mask = np.linalg.pinv(steps) @ moved
    indices = np.indices(shape, sparse=True)

    def applied(row: np.ndarray) -> np.ndarray:
        return np.broadcast_to(sum(map(np.multiply, row[:-1], indices)) + row[-1], shape)

    covered, places = np.ones(shape, bool), []
    for row, size in zip(to_mask, chosen.shape, strict=True):
        nearest = np.floor(applied(row) + 0.5).astype(np.int32)
        covered &= (nearest >= 0) & (nearest < size)
        places.append(nearest.clip(0, size - 1))
    if chosen.ndim < len(ours):  # a mask that is one slice covers only its own plane
        distances = sum(applied(row) ** 2 for row in moved - steps @ to_mask)
        covered &= distances < np.linalg.norm(ours[:, :-1], axis=0).min() ** 2 / 4
    return chosen[tuple(places)] & covered
