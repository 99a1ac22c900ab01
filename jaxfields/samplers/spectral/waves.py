"""The lowest frequencies, which an FFT would wrap round, as Gaussian plane waves on a polar rule."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxfields.domains import Grid
from jaxfields.models.afbf import AFBF
from jaxfields.models.polar import split_cells
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul, to_device
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.special import horner, versine
from jaxfields.numerics.tables.quadrature import chebyshev_interpolation, gauss_legendre
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.spectral.short_lags import LagTables
from jaxfields.samplers.torus import low_window

Pair = tuple[jax.Array, jax.Array]


class Waves(Pytree):
    """Waves at the lattice frequencies ``radii[r] · units[:, a]``, and a random slope along each direction.

    The density's pole at 0 defeats the radial rule, but only in its second moment. The slopes make that up
    exactly. The waves are smooth, so they are summed on a few Chebyshev nodes and interpolated to the grid.
    """

    theta: jax.Array  # the physical direction of each lattice direction
    half_cells: jax.Array
    log_stretch: jax.Array  # physical frequency per unit of lattice frequency
    units: jax.Array
    radii: jax.Array
    radial_weights: jax.Array
    shortfall: jax.Array  # a polynomial in h; see _radial_rule
    phases: tuple[Pair, Pair]  # 1 − cos and sin, at (node, wave) along axis 0 and at (wave, node) along axis 1
    nodes: Pair
    interpolation: Pair
    lag_tables: LagTables
    one: jax.Array  # that the compiler cannot see through

    def __init__(self, grid: Grid, top: float, directions: int, short_lag: int) -> None:
        # The offset keeps the cells' edges away from round angles, where users put their breaks.
        phi = np.pi * ((np.arange(2 * directions + 1) / 2 + 0.2137) / directions - 0.5)
        physical = np.cos(phi) / grid.spacing[0], np.sin(phi) / grid.spacing[1]
        theta = np.unwrap(np.arctan2(physical[1], physical[0]))
        stretch = np.hypot(*physical)[1::2]
        self.theta = to_device(theta[1::2])
        self.half_cells = to_device(np.pi / (2 * directions) / (stretch**2 * math.prod(grid.spacing)))
        self.log_stretch = to_device(np.log(stretch))
        units = np.stack([np.cos(phi[1::2]), np.sin(phi[1::2])])
        longest = max(math.hypot(*grid.shape), short_lag)
        # Gauss–Legendre needs a node for every 4 radians of phase, and some more for the window.
        fractions, weights, shortfall = _radial_rule(math.ceil(0.26 * top * longest) + 12)
        self.shortfall = to_device(shortfall)
        radii = top * fractions
        self.units, self.radii = to_device(units), to_device(radii)
        self.radial_weights = to_device(weights / fractions * low_window(radii, top)[0])
        frequencies = (units[:, :, None] * radii).reshape(2, -1)
        tables = [_axis_tables(size, top, along) for size, along in zip(grid.shape, frequencies, strict=True)]
        (first, second), self.nodes, self.interpolation = zip(*tables, strict=True)
        self.phases = jax.tree.map(to_device, (tuple(table.T for table in first), second))
        self.lag_tables = LagTables(frequencies[0], frequencies[1], short_lag)
        self.one = to_device(np.ones(()))

    @property
    def pairs(self) -> int:
        return len(self.theta) * (len(self.radii) + 1)

    def variances(self, model: AFBF) -> Pair:
        """Of the waves ``(directions, radii)``, and of the slopes ``(directions,)``."""
        jumps = jnp.concatenate([model.hurst.jumps(), model.topothesy.jumps()])
        theta, shares = split_cells(jumps, self.theta, self.half_cells)
        hurst = model.hurst(theta)
        # Each direction stands for its opposite too.
        level = 4 * self.half_cells * shares * model.topothesy(theta) * jnp.exp(-2 * hurst * self.log_stretch)
        radial = self.radial_weights * jnp.exp(-2 * hurst[..., None] * jnp.log(self.radii))
        innermost = radial[..., 0] * self.radii[0] ** 2
        missing = innermost * horner(list(self.shortfall), 2 * hurst - 1) / (1 - hurst)
        return (level[..., None] * radial).sum(0), (level * missing).sum(0)

    def draw(self, deviations: Pair, noise: Noise, start: int) -> jax.Array:
        waves, slopes = deviations
        # XLA would compile the hash into each of the five loops that read it, but it never repeats a division.
        pairs = noise.pairs(start, (len(slopes), len(self.radii) + 1)) / self.one
        coefficients = (waves * pairs[:, 1:]).reshape(-1, 1)
        real, imaginary = coefficients.real, coefficients.imag
        # With cos = 1 − versine the waves' constant part, which is large and would cost digits, is left out.
        (versine0, sin0), (versine1, sin1) = self.phases
        along1 = imaginary * sin1 - real * versine1
        at_nodes = matmul(sin0, imaginary * (1 - versine1) - real * sin1) - matmul(versine0, real + along1)
        at_nodes += matmul(imaginary.T, sin1) - matmul(real.T, versine1)
        slope = matmul(self.units, slopes * noise.slopes(pairs[:, 0].real, np.arange(len(slopes))))
        at_nodes = at_nodes + slope[0] * self.nodes[0][:, None] + slope[1] * self.nodes[1]
        return matmul(self.interpolation[0], matmul(at_nodes, self.interpolation[1].T))

    def short_variogram(self, variances: Pair) -> jax.Array:
        tilt = self._slope_variogram(variances[1], as_float(self.lag_tables.lags()))
        return self.lag_tables.scattered_variogram(variances[0].ravel()) + tilt

    def variogram(self, variances: Pair, lags: jax.Array) -> jax.Array:
        """At lattice lags ``(n, 2)``."""
        frequencies = (self.units[:, :, None] * self.radii).reshape(2, -1)

        def total(lags: jax.Array) -> jax.Array:
            waves = versine(lags[:, :1] * frequencies[0] + lags[:, 1:] * frequencies[1])
            return matmul(waves, variances[0].ravel()) + self._slope_variogram(variances[1], lags)

        return map_rows(total, lags, 2**19 // frequencies.shape[1])

    def _slope_variogram(self, variances: jax.Array, lags: jax.Array) -> jax.Array:
        covariance = matmul(self.units * variances, self.units.T)
        return (matmul(lags, covariance) * lags).sum(-1) / 2


def _radial_rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and what they miss of ``∫ ρ^(1−2h) dρ``, as a polynomial in 2h − 1.

    The polynomial is in units of the innermost node's term, and times 1 − h. That node's weight is lowered, so the
    shortfall is positive at every h, and its root is smooth. Float32 could not take this difference.
    """
    nodes, weights = gauss_legendre(count)
    weights = weights * np.where(np.arange(count) == 0, 0.9, 1)

    x = chebyshev.chebpts1(12)
    terms = weights * nodes ** -x[:, None]
    shortfall = (1 - (1 - x) * terms.sum(axis=1)) / (2 * terms[:, 0])

    return nodes, weights, chebyshev.cheb2poly(chebyshev.chebfit(x, shortfall, 11))


def _axis_tables(
    size: int, top: float, frequencies: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], jax.Array, jax.Array]:
    half = (size - 1) / 2
    count = math.ceil(top * half) + 6  # a node for each radian of the fastest wave, and 6 to reach rounding
    nodes, interpolation = np.arange(size) - half, np.eye(min(size, count))
    if count < size:
        unit_nodes, interpolation = chebyshev_interpolation(count, nodes / half)
        nodes = unit_nodes * half
    phase = np.outer(frequencies, nodes)
    return (2 * np.sin(phase / 2) ** 2, np.sin(phase)), to_device(nodes), to_device(interpolation)


def deviations(variances: Pair) -> Pair:
    return safe.sqrt(variances[0]), safe.sqrt(variances[1])
