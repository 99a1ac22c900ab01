"""Band directions in 3-D: a Fibonacci spiral over half the sphere, each direction with an equal share of it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.afbf3d import AFBF3D
from jaxfields.models.fbf import FBF
from jaxfields.numerics.arrays import as_float, to_device
from jaxfields.numerics.special import gamma_factor
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.bands.rays import GOLDEN
from jaxfields.samplers.bands.selection import MAX_BANDS
from jaxfields.samplers.base import Declined

DEFAULT_PRECISION = 0.06  # 1,746 bands, which meet the default tolerance from H = 0.2 up
# Integer directions this many times 1 / precision long stay near the spiral, and are seldom across a short lag.
_STRIDE = 6


class Spiral(Pytree):
    """The 3-D counterpart of `Fan`."""

    units: jax.Array  # (3, bands)
    precision: float = eqx.field(static=True)

    def __init__(self, units: np.ndarray, precision: float) -> None:
        self.units, self.precision = to_device(units), precision

    def weights(self, model: AFBF3D | FBF) -> tuple[jax.Array, jax.Array]:
        """Each band's Hurst index, and the variance of its process at lag 1."""
        hurst, count = as_float(model.hurst), self.units.shape[1]
        if isinstance(model, FBF):
            density = model.scale**2 * (2 * hurst + 1) * jnp.ones(count)
        else:
            density = 2 * math.pi * gamma_factor(hurst) * model.level_at(self.units.T)
        return jnp.full(count, hurst), density / count


def spiral_units(precision: float) -> np.ndarray:
    """Unit vectors ``(3, bands)``, each with about ``precision²`` of the half sphere to itself."""
    count = math.ceil(2 * math.pi / precision**2)
    if count > MAX_BANDS:
        raise Declined(f"a precision of {precision:.3g} needs {count:,} bands in 3-D, past the limit of {MAX_BANDS:,}")
    height, azimuth = (np.arange(count) + 0.5) / count, 2 * math.pi * GOLDEN * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])


def spiral_strides(spacing: np.ndarray, precision: float) -> np.ndarray:
    """Integer vectors ``(3, bands)`` that, divided by a lattice's spacing, point along the spiral."""
    length = max(_STRIDE / precision, 2) / spacing.min()
    return np.round(spiral_units(precision) * spacing[:, None] * length)
