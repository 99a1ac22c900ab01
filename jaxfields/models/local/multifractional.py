"""Multifractional Brownian motion and fields (Peltier and Lévy Véhel, 1995; Benassi, Jaffard and Roux, 1997)."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.fbf import FBF, unchecked_fbf, unit_spectral_level
from jaxfields.models.local.base import Moments
from jaxfields.models.local.harmonisable import Harmonisable, Sites
from jaxfields.models.local.maps import Map, MapLike, Where, as_grid, as_map
from jaxfields.numerics.checks import POSITIVE, UNIT, Bounds


class MBF(Harmonisable):
    """The multifractional Brownian field in any dimension: near x it is ``FBF(hurst(x), scale(x))``.

    Its variance is ``scale(x)² ‖x‖^2h(x)``. For scale 1 and H the mean of h(x) and h(y), its covariance is

        ½ (‖x‖^2H + ‖y‖^2H − ‖x − y‖^2H) √(c(h(x)) c(h(y))) / c(H),   where c(H) is FBF's spectral level.

    Each parameter is a number, a callable of points ``(..., d)``, or an array. An array lies on ``grid``, and is
    linear between its points; with no ``grid`` it lies on the grid that the model is sampled on.

    >>> model = MBF(lambda x: 0.2 + 0.6 * x[..., 0])
    >>> model.tangent([0.5, 0.0])
    FBF(hurst=0.5, scale=1)
    """

    hurst: Map
    scale: Map
    grid: Grid | None
    _ranges: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}
    _pairs_at_once: ClassVar[int] = 2**16  # the covariance has a closed form

    def __init__(self, hurst: MapLike, scale: MapLike = 1.0, *, grid: Grid | None = None) -> None:
        self.hurst = as_map("hurst", hurst, UNIT)
        self.scale = as_map("scale", scale, POSITIVE)
        self.grid = as_grid(grid)

    @property
    def ndim(self) -> int | None:
        if self.grid is not None:
            return self.grid.ndim
        return next((np.ndim(getattr(self, name)) for name in self._arrays()), None)

    def gain_at(self, sites: Sites) -> jax.Array:
        return sites["scale"]

    def unit_covariance(self, a: Sites, b: Sites) -> jax.Array:
        mean = (a["hurst"] + b["hurst"]) / 2
        first, second, joint = (unit_spectral_level(h, len(a["points"])) for h in (a["hurst"], b["hurst"], mean))
        return jnp.sqrt(first * second) / joint * unchecked_fbf(mean).covariance_at(a["points"], b["points"])

    def _tangent(self, point: jax.Array) -> FBF:
        return FBF(self._local("hurst", point), self._local("scale", point))

    def _moments(self, where: Where) -> Moments:
        mass = math.pi * self._local("scale", where) ** 2 * unit_spectral_level(self._local("hurst", where), 2)
        return mass, 0 * mass, 0 * mass
