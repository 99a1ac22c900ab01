"""A self-similar field seen through a map of the plane."""

from collections.abc import Callable
from typing import Annotated, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.afbf import AFBF, PolarModel, unchecked_afbf
from jaxfields.models.angles.base import AngleFunction
from jaxfields.models.base import VariogramModel, check_model
from jaxfields.models.local import maps
from jaxfields.models.local.base import LocalModel, Moments
from jaxfields.models.local.maps import MapLike, Where
from jaxfields.models.local.warps import Affine, Conformal, LocalRotation, Warp
from jaxfields.models.polar import half_turn_rule
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, as_float, matmul, namespace, nan_unless
from jaxfields.numerics.checks import REAL
from jaxfields.numerics.functions import UserFunction
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.programs.compiling import JittedFunction
from jaxfields.numerics.trees import replace

_POINTS_AT_ONCE = 2**12  # a conformal warp's nodes and their derivatives then stay in cache


class Distortion(NamedTuple):
    """What a warp does to some points."""

    low: Array  # (2,): the corners of the box that holds their images and the origin
    high: Array
    determinants: Array  # (2,): the Jacobian's least and greatest
    least_stretch: Array  # its least singular value

    @classmethod
    def of(cls, images: jax.Array, jacobians: jax.Array) -> "Distortion":
        images, (a, b, c, d) = images.reshape(-1, 2), jacobians.reshape(-1, 4).T
        determinant = jnp.where(jnp.isfinite(images).all() & jnp.isfinite(jacobians).all(), a * d - b * c, jnp.nan)
        greatest = (jnp.hypot(a + d, b - c) + jnp.hypot(a - d, b + c)) / 2
        extremes = jnp.stack([determinant.min(), determinant.max()])
        return cls(images.min(0, initial=0), images.max(0, initial=0), extremes, (abs(determinant) / greatest).min())

    def is_regular(self) -> Truth:
        return (self.determinants[0] > 0) | (self.determinants[1] < 0)


class Warped(LocalModel, VariogramModel):
    """``Z(x) = X(warp(x))``, for a self-similar ``field`` X: `FBF`, `Elementary`, or `AFBF` with one Hurst index.

    ``warp`` is a differentiable JAX function from one point ``(2,)`` to another, whose Jacobian A is nowhere
    singular. Near x the field is X(A·), so frequencies along u turn to Aᵀu, and H is unchanged. `affine`,
    `rotation` and `conformal` give ready warps.

    A fold is found from the sign of A's determinant at the points. A warp that overlaps itself with no fold is
    accepted, and repeats the texture. A rough field has no derivative in position, so with ``method="bands"`` the
    gradient in the warp's parameters is that of image registration; with ``"cholesky"`` it is exact.

    >>> from jaxfields import Elementary
    >>> model = Warped(Elementary(0.5, angle=0.0, half_width=0.05), lambda x: x.at[0].add(x[1] ** 2))
    >>> print(f"{np.degrees(model.orientation([0.0, 0.5])):.0f}")
    45
    """

    field: PolarModel
    warp: Warp | UserFunction

    def __init__(self, field: PolarModel, warp: Callable[[jax.Array], jax.Array]) -> None:
        check_model(field, name="field")
        if not isinstance(field, PolarModel) or field.ndim not in (None, 2):
            raise TypeError(f"field must be an FBF, an Elementary or an AFBF; got {field!r}")
        if not (field.as_afbf().hurst.is_constant or isinstance(warp, Affine)):
            raise TypeError("field must have a hurst that is a number; only Warped.affine takes a function of angle")
        if not callable(warp):
            raise TypeError(f"warp must be a function from one point (2,) to another; got {warp!r}")
        self.field, self.warp = field, warp if isinstance(warp, Warp) else UserFunction.of(warp, maps.ONE_POINT)

    @classmethod
    def affine(
        cls, field: PolarModel, matrix: 'Annotated[ArrayLike, "2 2"]', offset: 'Annotated[ArrayLike, " 2"]' = (0.0, 0.0)
    ) -> "Warped":
        """``X(matrix · x + offset)``, for a 2×2 matrix.

        Its increments are stationary, so it has a `variogram`, the field's at ``matrix · lag``, and `fit` takes it.
        The field may be an `AFBF` whose h varies with direction; `tangent` then gives the warped field as an `AFBF`.
        Data determine H and that variogram, but not the offset, nor how a turn or a scale is shared between
        the matrix and the field. Hold those with ``fixed=`` to get useful errors for the rest.

        >>> from jaxfields import FBF
        >>> print(f"{Warped.affine(FBF(0.5), [[1, 0], [0, 3]]).covariance([0, 1], [0, 1]):.1f}")
        3.0
        """
        return cls(field, Affine(matrix, offset))

    @classmethod
    def rotation(cls, field: PolarModel, angle: MapLike, *, grid: Grid | None = None) -> "Warped":
        """``X(R(−angle(x)) x)``, where ``angle`` is a number, a callable of points, or an array on ``grid``.

        Away from the origin the field turns by more or less than ``angle``, as its gradient dictates.

        >>> from jaxfields import Elementary
        >>> print(f"{Warped.rotation(Elementary(0.5, 0.0, 0.1), 0.3).orientation([1.0, 1.0]):.2f}")
        0.30
        """
        return cls(field, LocalRotation(angle, grid))

    @classmethod
    def conformal(cls, field: PolarModel, angle: MapLike) -> "Warped":
        """The conformal warp that turns the field by exactly ``angle(x)``, which must be harmonic.

        ``angle`` is a callable of points, or the coefficients of 1, x₀, x₁, x₀² − x₁², 2x₀x₁, …: the real and
        imaginary parts of the powers of x₀ + i·x₁. The warp fixes the origin, and does not stretch there.

        >>> from jaxfields import Elementary
        >>> model = Warped.conformal(Elementary(0.5, 0.0, 0.1), [0.1, 0.0, 1.0])
        >>> print(f"{model.orientation([0.7, 0.5]):.2f}")
        0.60
        """
        return cls(field, Conformal(angle))

    @property
    def ndim(self) -> int:
        return 2

    def is_valid(self) -> Truth:
        return self.field.is_valid()

    def check(self) -> None:
        self.field.check()
        if isinstance(self.warp, Warp):
            for leaf in jax.tree.leaves(self.warp):
                REAL.check("the warp's parameters", leaf)

    def is_batch(self) -> bool:
        return self.field.is_batch() or (isinstance(self.warp, Affine) and np.ndim(self.warp.matrix) > 2)

    def has_variogram(self) -> bool:
        return isinstance(self.warp, Affine)

    @hook
    def affine_warp(self) -> Affine:
        if not isinstance(self.warp, Affine):
            raise TypeError("model must have a variogram; of the warps, only Warped.affine has stationary increments")
        return self.warp

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        return self.field.variogram_at(matmul(lags, as_float(self.affine_warp().matrix).T))

    def least_hurst(self) -> Numbers:
        return self.field.least_hurst()

    def transformed(self, to_real: bool) -> Self:
        return replace(self, field=self.field.transformed(to_real))

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        # The offset is no part of the variogram, so a fit gives it back as it came.
        return replace(self, field=self.field.rescaled(log_length, log_gain))

    def starts(self) -> list[Self]:
        return [replace(self, field=field) for field in self.field.starts()]

    def check_at(self, where: Where) -> None:
        self.known_distortion(where)

    @hook
    def known_distortion(self, where: Where) -> Distortion | None:
        """What the warp does to these points, checked; ``None`` if it is traced."""
        if isinstance(self.warp, Warp):
            self.warp.check_at(where)
        found = maps.known(_distortion, self.warp, where)
        if found is not None and not found.is_regular():
            least, greatest = found.determinants
            problem = "or its derivative is not finite everywhere" if np.isnan(least) else "folds"
            raise ValueError(
                f"warp {problem}: its Jacobian's determinant must keep one sign, "
                f"but it runs from {least:.3g} to {greatest:.3g} on these points"
            )
        return found

    @hook
    def images_at(self, where: Where) -> tuple[jax.Array, jax.Array]:
        """The warped points and the Jacobians; NaN if the warp folds among them."""
        images, jacobians = _with_jacobians(self.warp, where)
        regular = Distortion.of(images, jacobians).is_regular()
        return nan_unless(regular, images), nan_unless(regular, jacobians)

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.field.covariance_at(self.images_at(x)[0], self.images_at(y)[0])

    def _tangent(self, point: jax.Array) -> AFBF:
        field, matrix = self.field.as_afbf(), self.images_at(point)[1]
        hurst = field.hurst if field.hurst.is_constant else Turned(field.hurst, matrix)
        return unchecked_afbf(hurst, Stretched(field.topothesy, matrix, field.hurst))

    def _moments(self, where: Where) -> Moments:
        field = self.field.as_afbf()
        theta, weights = half_turn_rule(field.hurst, field.topothesy)
        masses = field.topothesy(theta) * weights
        units = jnp.stack([jnp.cos(theta), jnp.sin(theta)])

        def moments(jacobians: jax.Array) -> jax.Array:
            # The band along u turns to Aᵀu, and its variance grows by ‖Aᵀu‖^2H.
            v0, v1 = matmul(jacobians[:, :, 0], units), matmul(jacobians[:, :, 1], units)
            growth = safe.power(v0**2 + v1**2, field.hurst(theta) - 1)
            return matmul(jnp.stack([v0**2 + v1**2, v0**2 - v1**2, 2 * v0 * v1], 1) * growth[:, None], masses)

        jacobians = self.images_at(where)[1]
        totals = map_rows(moments, jacobians.reshape(-1, 2, 2), _POINTS_AT_ONCE // 8)
        mass, cos, sin = totals.T.reshape(3, *jacobians.shape[:-2])
        return mass, cos, sin


class Turned(AngleFunction):
    """A ``function`` of the direction of X's frequencies, as one of those of ``X(matrix · x)``."""

    function: AngleFunction
    matrix: Array
    storable: ClassVar[bool] = False

    def _source(self, theta: Array) -> tuple[Array, Array, Array]:
        """The direction of X's frequency that becomes u(θ), its squared length, and the matrix's determinant."""
        xp = namespace(self, theta)
        (a, b), (c, d) = self.matrix
        determinant, cos, sin = a * d - b * c, xp.cos(theta), xp.sin(theta)
        v0, v1 = (d * cos - c * sin) / determinant, (a * sin - b * cos) / determinant
        return xp.arctan2(v1, v0), v0**2 + v1**2, determinant

    def evaluate(self, theta: Array) -> Array:
        return self.function.evaluate(self._source(theta)[0])

    def _turned(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        (a, b), (c, d) = self.matrix
        return xp.arctan2(b * xp.cos(theta) + d * xp.sin(theta), a * xp.cos(theta) + c * xp.sin(theta))

    def jumps(self) -> Array:
        return self._turned(self.function.jumps())

    def knots(self) -> Array:
        return self._turned(self.function.knots())

    def harmonics(self) -> int:
        return self.function.harmonics() + 4


class Stretched(Turned):
    """The topothesy of ``X(matrix · x)``, where X has the topothesy ``function`` and this ``hurst``."""

    hurst: AngleFunction

    def evaluate(self, theta: Array) -> Array:
        source, square, determinant = self._source(theta)
        gain = square ** (-self.hurst.evaluate(source) - 1) / namespace(self, theta).abs(determinant)
        return self.function.evaluate(source) * gain

    def jumps(self) -> Array:
        return namespace(self).concatenate([super().jumps(), self._turned(self.hurst.jumps())])

    def knots(self) -> Array:
        return namespace(self).concatenate([super().knots(), self._turned(self.hurst.knots())])


def _with_jacobians(warp: Callable[[jax.Array], jax.Array], where: Where) -> tuple[jax.Array, jax.Array]:
    def twice(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = as_float(warp(point))
        if image.shape != (2,):
            raise ValueError(f"warp must map one point of shape (2,) to shape (2,); got {image.shape}")
        return image, image

    points = maps.points_of(where)
    jacobians, images = map_rows(jax.vmap(jax.jacfwd(twice, has_aux=True)), points.reshape(-1, 2), _POINTS_AT_ONCE)
    return images.reshape(points.shape), jacobians.reshape(*points.shape, 2)


@JittedFunction
def _distortion(warp: Callable[[jax.Array], jax.Array], where: Where) -> Distortion:
    return Distortion.of(*_with_jacobians(warp, where))
