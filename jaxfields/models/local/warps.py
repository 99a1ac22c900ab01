"""Ready maps of the plane, as pytrees whose leaves are their parameters. Each takes one point ``(2,)``."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxfields.domains import Grid
from jaxfields.models.local import maps
from jaxfields.models.local.maps import Map, MapLike, Where
from jaxfields.numerics.arrays import Array, ArrayLike, as_float, matmul
from jaxfields.numerics.checks import REAL, as_parameter
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import cos_sin_twice, horner
from jaxfields.numerics.storable import Storable
from jaxfields.numerics.tables.quadrature import gauss_legendre

_NODES = 16  # along the ray from the origin: enough for a turn of a few radians


class Warp(Storable):
    """A ready map. Models hold it as it is, so that it can be saved."""

    def __call__(self, point: jax.Array) -> jax.Array:
        raise NotImplementedError

    def check_at(self, where: Where) -> None:
        """Raise ``ValueError`` if the map is not what it claims to be at these points."""


class Affine(Warp):
    """``Φ(x) = matrix · x + offset``."""

    matrix: Array
    offset: Array

    def __init__(self, matrix: ArrayLike, offset: ArrayLike = (0.0, 0.0)) -> None:
        self.matrix, self.offset = as_parameter("matrix", matrix, ndim=2), as_parameter("offset", offset, ndim=1)
        for name, shape in (("matrix", (2, 2)), ("offset", (2,))):
            if getattr(self, name).shape != shape:
                raise ValueError(f"{name} must have shape {shape}; got {getattr(self, name).shape}")
            REAL.check(name, getattr(self, name))

    def __call__(self, point: jax.Array) -> jax.Array:
        return (as_float(self.matrix) * point[None]).sum(1) + self.offset


class LocalRotation(Warp):
    """``Φ(x) = R(−angle(x)) x``."""

    angle: Map
    grid: Grid | None

    def __init__(self, angle: MapLike, grid: Grid | None = None) -> None:
        self.angle, self.grid = maps.as_map("angle", angle, REAL, maps.ONE_POINT), maps.as_grid(grid)
        if maps.is_array(self.angle):
            maps.check_shape("angle", self.angle, maps.require_grid("angle", self.grid))
        if self.grid is not None and self.grid.ndim != 2:
            raise ValueError(f"grid must be 2-D; got {grid!r}")

    def __call__(self, point: jax.Array) -> jax.Array:
        # A half turn moves the point, so this angle is not taken modulo π.
        angle = maps.evaluate("angle", self.angle, self.grid, point)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([cos * point[0] + sin * point[1], cos * point[1] - sin * point[0]])

    def check_at(self, where: Where) -> None:
        if self.grid is not None and maps.is_array(self.angle):
            maps.check_covers("angle", self.grid, where)


class Conformal(Warp):
    """``Φ(z) = ∫₀ᶻ exp(λ − iα)`` with z = x₀ + i·x₁, where λ − iα is holomorphic and λ(0) = 0."""

    angle: Map

    def __init__(self, angle: MapLike) -> None:
        self.angle = maps.as_map("angle", angle, REAL, maps.ONE_POINT)
        if not callable(self.angle) and (self.angle.ndim != 1 or len(self.angle) % 2 == 0):
            raise ValueError(
                "angle must be a callable, or an odd number of coefficients of 1, Re z, Im z, Re z², Im z², …; "
                f"got shape {self.angle.shape}"
            )

    def _angle(self, point: jax.Array) -> jax.Array:
        if callable(self.angle):
            return maps.call("angle", self.angle, point)
        terms = as_float(self.angle)
        powers = [terms[k] - 1j * terms[k + 1] for k in range(1, len(terms), 2)]
        return jnp.real(horner([terms[0], *powers], jax.lax.complex(*point)))

    def __call__(self, point: jax.Array) -> jax.Array:
        nodes, weights = gauss_legendre(_NODES)
        angles, slopes = jax.vmap(jax.value_and_grad(self._angle))(as_float(nodes)[:, None] * point[None])
        # By Cauchy and Riemann, ∇λ is ∇α turned by a quarter.
        stretch = matmul(as_float(_running_integral()), slopes[:, 0] * point[1] - slopes[:, 1] * point[0])
        sizes = as_float(weights) * jnp.exp(stretch)
        cos, sin = (matmul(sizes, part) for part in cos_sin_twice(angles / 2))
        return jnp.stack([cos * point[0] + sin * point[1], cos * point[1] - sin * point[0]])

    def check_at(self, where: Where) -> None:
        error = maps.known(_largest_miss, self, where)
        if error is not None and not error < 0.01:
            raise ValueError(
                "angle must be harmonic, and turn by at most a few radians, from the origin to every point; "
                f"the map misses it by {error:.2g} radians. LAFBF takes any angle"
            )


def _running_integral() -> np.ndarray:
    """The matrix from values at the Gauss nodes on [0, 1] to the integral from 0 to each node."""
    nodes = 2 * gauss_legendre(_NODES)[0] - 1
    to_series = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    return legendre.legvander(nodes, _NODES) @ legendre.legint(to_series, lbnd=-1) / 2


@jit
def _largest_miss(warp: Conformal, where: Where) -> jax.Array:
    """How far the Jacobian is from a rotation by the angle, at up to about a thousand of the points."""

    def miss(point: jax.Array) -> jax.Array:
        (a, b), (c, d) = jax.jacfwd(warp)(point)
        turned = jnp.stack([a + 1j * b, d - 1j * c]) * jnp.exp(-1j * warp._angle(point))
        return jnp.abs(turned / jnp.abs(turned).mean() - 1).max()

    points = maps.points_of(where).reshape(-1, 2)
    return jax.vmap(miss)(points[:: len(points) // 1021 * 2 + 1]).max()
