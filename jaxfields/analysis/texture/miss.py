"""How far the draws of a `Mapped` field are from the spectrum that was wanted."""

import numpy as np

from jaxfields.analysis.data import Spacing
from jaxfields.analysis.texture.structure import increments
from jaxfields.domains import Grid
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.missing import as_host_values

_OCTAVES = 6  # longer lags are too few in one draw, whose chance would hide the miss


def spectrum_miss(model: Mapped, draw: ArrayLike, spacing: Spacing = 1.0) -> float:
    """The factor by which one ``draw`` misses the spectrum of the model's Gaussian field. 1 is perfect.

    It is ``exp(rms(log(found / wanted)))`` for the mean squared second differences along each axis, at lags of 1, 2,
    4, ... steps, up to 32 or an eighth of the side. Where the distribution sets the units, the best common factor
    is taken out first. Chance alone gives a little over 1.

    >>> import jax, jaxfields as jf
    >>> model = jf.Mapped(jf.Exponential(4.0), jf.TwoPhase(0.3))
    >>> spectrum_miss(model, jf.sample(jax.random.key(0), model, jf.Grid(1000))) < 1.5
    True
    """
    if not isinstance(model, Mapped):
        raise TypeError(f"model must be a Mapped; got {type(model).__name__}")
    values = as_host_values("draw", draw)
    grid = Grid(values.shape, np.asarray(spacing).tolist())
    if model.ndim not in (None, grid.ndim) or max(grid.shape) < 16:
        raise ValueError(f"draw must be one draw of the model, with 16 points on some side; got shape {grid.shape}")
    octaves = [min((size // 8).bit_length(), _OCTAVES) for size in grid.shape]
    steps = [(axis, 2**octave) for axis, count in enumerate(octaves) for octave in range(count)]
    found = [np.nanmean(increments(values, axis, step) ** 2) for axis, step in steps]
    lags = np.array([step * np.eye(grid.ndim)[axis] for axis, step in steps]) * grid.spacing
    once, twice = np.asarray(model.variogram(np.stack([lags, 2 * lags])), float)
    misses = np.log(found / (8 * once - 2 * twice + 6 * float(model.nugget)))
    if model.distribution.has_units and model.longest is None:
        misses -= misses.mean()
    return float(np.exp(np.sqrt(np.mean(misses**2))))
