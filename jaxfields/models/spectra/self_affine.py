"""A power law that levels off at long scales, and that an instrument cuts off or blurs at short ones."""

import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.models.afbf import AFBF, PolarModel, check_function, stays_within, unchecked_afbf
from jaxfields.models.angles.base import AngleFunction, AngleLike, Constant, Exp, as_angle_function
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.base import QuadratureHints, refusing_nan, safe_log
from jaxfields.models.polar import probe, split_cells
from jaxfields.models.spectra.base import SpectrumModel, direction, log_norm
from jaxfields.models.spectra.detail import Detail
from jaxfields.models.transform import RAYS
from jaxfields.numerics.arrays import Array, ArrayLike, ArrayT, Numbers, Truth, as_float, matmul, namespace, nan_unless
from jaxfields.numerics.checks import NON_NEGATIVE, POSITIVE, UNIT, Bounds, as_parameter, check_choice, check_single
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import small_sin
from jaxfields.numerics.tracing import is_given
from jaxfields.numerics.trees import replace

# With a roll-off any positive h is a law. By 4 it cannot be told from blur, and a fit needs some end.
STEEP = Bounds(0, 4)
_FLAT = -1.5  # the h of a white noise in a volume
_LENGTHS = ("roll_off", "cut_off", "blur")


class SelfAffine(SpectrumModel, PolarModel):
    """A self-affine profile, surface or volume as it is measured, with the spectral density

        f(ξ) = c(θ) (‖ξ‖² + (2π / roll_off)²)^(−h(θ) − d/2) · exp(−blur² ‖ξ‖²),   and 0 beyond 2π / cut_off.

    With none of the three lengths it is the `AFBF`. With no blur and no cut-off, samples are point samples.

    Args:
        hurst: h, in (0, 1). A roll-off allows up to 4, and a blur or a cut-off down to −1.5.
            It is a number, or in 2-D a function of angle as for `AFBF`.
        topothesy: c, likewise. `with_rms` sets it from a height or a slope.
        roll_off: the wavelength beyond which the density is flat. With one, the field is stationary. With none,
            it is 0 at the origin.
        cut_off: the shortest wavelength. One for each axis cuts along the axes instead of round a circle; twice
            the spacing then gives a field that was made by Fourier filtering on that grid.
        blur: the standard deviation of the Gaussian through which the field is seen.
        knee: ``"sharp"`` gives the form of contact mechanics, ``c · max(‖ξ‖, 2π / roll_off)^(−2h − d)``.
        detail: a `Detail`, which multiplies the density.
        dimension: the only number of axes in which the model may be used. The same c gives another variogram in
            another dimension, so `analyze` sets this.
        stretch: makes a volume anisotropic. It is a factor on lengths for each of the three axes, or a matrix S
            ``(3, 3)`` whose columns are the stretched axes. The power law is then read at ``Sᵀξ``, times ``|det S|``.

    >>> surface = SelfAffine(0.8, roll_off=128.0, cut_off=4.0, knee="sharp").with_rms(slope=0.1)
    >>> print(f"{surface.rms_slope():.2f} {surface.rms_height():.2f}")
    0.10 0.78
    """

    hurst: AngleFunction
    topothesy: AngleFunction
    roll_off: Array | None
    cut_off: Array | None
    blur: Array | None
    knee: str = eqx.field(static=True)
    detail: Detail | None
    dimension: int | None = eqx.field(static=True)
    stretch: Array | None

    def __init__(
        self,
        hurst: AngleLike,
        topothesy: AngleLike = 1.0,
        roll_off: ArrayLike | None = None,
        cut_off: ArrayLike | tuple[float, ...] | None = None,
        blur: ArrayLike | None = None,
        *,
        knee: str = "smooth",
        detail: Detail | None = None,
        dimension: int | None = None,
        stretch: ArrayLike | None = None,
    ) -> None:
        self.hurst = as_angle_function("hurst", hurst)
        self.topothesy = as_angle_function("topothesy", topothesy)
        self.roll_off = None if roll_off is None else as_parameter("roll_off", roll_off)
        self.cut_off = None if cut_off is None else as_parameter("cut_off", cut_off, ndim=None)
        self.blur = None if blur is None else as_parameter("blur", blur)
        check_choice("knee", knee, ("smooth", "sharp"))
        if not isinstance(detail, Detail | None):
            raise TypeError(f"detail must be a Detail or None; got {type(detail).__name__}")
        check_choice("dimension", dimension, (None, 2) if self._varies(detail) else (None, 1, 2, 3))
        self.knee, self.detail, self.dimension = knee, detail, dimension
        self.stretch = None if stretch is None else as_parameter("stretch", stretch, ndim=None)
        if self.stretch is not None:
            if self.stretch.shape not in ((3,), (3, 3)) or self._is_planar() or dimension not in (None, 3):
                raise ValueError(f"stretch is for a volume, and has shape (3,) or (3, 3); got {self.stretch.shape}")
            self.dimension = 3
        cuts = getattr(self.cut_off, "shape", ())
        if cuts not in ((), (1,), (2,), (3,)):
            raise ValueError(f"cut_off must be a number, or one for each axis; got shape {cuts}")
        if self._is_planar() and cuts not in ((), (2,)):
            raise ValueError("a SelfAffine that varies with angle lives in 2-D, so cut_off takes one or two numbers")
        self.check()

    def check(self) -> None:
        try:
            check_function("hurst", self.hurst, self._hurst_bounds())
        except ValueError as error:
            advice = "; from 1 on the density is not integrable, unless it has a roll_off" * (self.roll_off is None)
            if self.cut_off is None and self.blur is None:
                advice += "; 0 and below need a blur or a cut_off, such as twice the spacing along each axis"
            raise ValueError(f"{error}{advice}") from None
        if self.stretch is not None:
            POSITIVE.check("the size of the determinant of stretch", self._volume_factor())
        if self.cut_off is None and self.blur is not None and is_given(self) and not self._is_finite():
            raise ValueError("a hurst of 0 or below needs a blur above 0, or a cut_off")
        check_function("topothesy", self.topothesy, NON_NEGATIVE)
        for name, length in self._lengths().items():
            (NON_NEGATIVE if name == "blur" else POSITIVE).check(name, length)
        if self.roll_off is not None and self.cut_off is not None and is_given(self.roll_off, self.cut_off):
            longest, roll_off = float(np.max(np.asarray(self.cut_off))), float(self.roll_off)
            if longest > roll_off * (1 + 1e-6):
                raise ValueError(f"cut_off must not be longer than roll_off, {roll_off:.6g}; got {longest:.6g}")

    def is_valid(self) -> Truth:
        valid = stays_within(self.hurst, self._hurst_bounds()) & stays_within(self.topothesy, NON_NEGATIVE)
        for name, length in self._lengths().items():
            valid &= (NON_NEGATIVE if name == "blur" else POSITIVE).contains(length)
        if self.roll_off is not None and self.cut_off is not None:
            valid &= jnp.max(self.cut_off) <= self.roll_off * (1 + 1e-6)
        if self.stretch is not None:
            valid &= POSITIVE.contains(self._volume_factor())
        return valid & self._is_finite()

    def _is_finite(self) -> Truth:
        """A blur of 0 does not stop the variance at short scales from growing without bound."""
        if self.cut_off is not None or self.blur is None:
            return True
        return (self.blur > 0) | stays_within(self.hurst, POSITIVE)

    def _stretch_matrix(self) -> Array:
        assert self.stretch is not None
        return namespace(self.stretch).diag(self.stretch) if self.stretch.ndim == 1 else self.stretch

    def _volume_factor(self) -> Array:
        first, second, third = self._stretch_matrix()
        return abs((first * namespace(first).cross(second, third)).sum())

    @property
    def ndim(self) -> int | None:
        if self._is_planar():
            return 2
        return len(self.cut_off) if self.cut_off is not None and self._is_boxed() else self.dimension

    def rms_height(self, ndim: int | None = None) -> Float[jax.Array, ""]:
        """The field's standard deviation, ``√∫ f dξ``. It needs a roll-off. ``ndim`` is the model's, or else 2."""
        if self.roll_off is None:
            raise ValueError("the rms height is infinite without a roll_off; give one, or use the variogram")
        return refusing_nan(self, _rms(self, self._dimension(ndim), 0))

    def rms_slope(self, ndim: int | None = None) -> Float[jax.Array, ""]:
        """The root mean square of the gradient's length, ``√∫ ‖ξ‖² f dξ``. It needs a cut-off, blur or h > 1."""
        slope = refusing_nan(self, _rms(self, self._dimension(ndim), 2))
        if is_given(slope) and not np.isfinite(slope):
            raise ValueError("the rms slope is infinite, as the field is rough at every scale; give a cut_off or blur")
        return slope

    def with_rms(
        self, *, height: ArrayLike | None = None, slope: ArrayLike | None = None, ndim: int | None = None
    ) -> Self:
        """This model with its topothesy scaled to the given `rms_height`, or else `rms_slope`."""
        if (height is None) == (slope is None):
            raise TypeError("give height or slope, and not both")
        name = "slope" if height is None else "height"
        wanted = as_parameter(name, slope if height is None else height)
        POSITIVE.check(name, wanted)
        # In metres the topothesy and the moments leave float32's range, so the sum is done in units of the model.
        log_length = jnp.log(as_float(self.typical_length()))
        plain = self._with_gain(-jnp.log(self.topothesy(probe(self.topothesy)).max()) / 2)
        shift = plain.hurst(probe(plain.hurst)).mean() * log_length
        plain = plain._with_gain(-shift)
        found = plain.rms_slope(ndim) if height is None else plain.rms_height(ndim)
        return plain._with_gain(jnp.log(wanted) - jnp.log(found))

    def _with_gain(self, log_gain: Numbers) -> Self:
        return replace(self, topothesy=self.topothesy.times_exp(lambda theta: jnp.full(theta.shape, 2 * log_gain)))

    def _dimension(self, ndim: int | None) -> int:
        check_single(self)
        check_choice("ndim", ndim, (None, 1, 2, 3) if self.ndim is None else (None, self.ndim))
        return ndim or self.ndim or 2

    def _hurst_bounds(self) -> Bounds:
        least = 0 if self.cut_off is None and self.blur is None else _FLAT
        return Bounds(least, (UNIT if self.roll_off is None else STEEP).high)

    def _lengths(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _LENGTHS if getattr(self, name) is not None}

    def _varies(self, detail: Detail | None) -> bool:
        return not (self.hurst.is_constant and self.topothesy.is_constant) or (
            detail is not None and detail.is_planar()
        )

    def _is_planar(self) -> bool:
        return self._varies(self.detail)

    def _is_boxed(self) -> bool:
        return getattr(self.cut_off, "ndim", 0) > self.hurst.is_batch()

    def is_batch(self) -> bool:
        return self.hurst.is_batch() or self.topothesy.is_batch()

    def is_stationary(self) -> bool:
        return self.roll_off is not None

    def has_variance(self, ndim: int) -> bool:
        return self.is_stationary()

    def typical_length(self) -> Numbers:
        length = next((jnp.max(length) for length in self._lengths().values()), 1.0)
        return jnp.where(length > 0, length, 1)

    def as_afbf(self) -> AFBF:
        return unchecked_afbf(self.hurst, self.topothesy)

    def quadrature_hints(self) -> QuadratureHints:
        gentle = all(_is_gentle(function) for function in (self.hurst, self.topothesy))
        grooves = self.detail and self.detail.grooves
        return QuadratureHints(
            smooth=gentle and self.cut_off is None and self.detail is None and self.knee == "smooth",
            isotropic=not self._is_planar() and not self._is_boxed() and self.stretch is None,
            ridge_length=grooves.length if grooves else 0.0,
        )

    def _ray_count(self, ndim: int) -> int:
        # Grooves a few hundred wavelengths long make a ridge that is a thousandth of a radian wide.
        return 4 * RAYS[2] if self.quadrature_hints().ridge_length else super()._ray_count(ndim)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        if lags.shape[-1] == 2 and not self._lengths() and self.detail is None:
            return self.as_afbf().variogram_at(lags)
        return super().variogram_at(lags)

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        log_radius = knee = log_norm(frequencies)
        if self.stretch is not None:
            knee = log_norm(matmul(frequencies, self._stretch_matrix()))
        if self.roll_off is not None:
            knee = rolled_off(knee, jnp.log(2 * math.pi / self.roll_off), self.knee)
        total = log_power_law(self.hurst, self.topothesy, frequencies, knee, softness * jnp.exp(-log_radius))
        if self.stretch is not None:
            total += jnp.log(self._volume_factor())
        if self.blur is not None:
            total += log_blur(log_radius, self.blur)
        if self.detail is not None:
            total += self.detail.log_factor(frequencies, log_radius)
        if self.cut_off is not None:
            sizes = jnp.unstack(jnp.abs(frequencies), axis=-1) if self._is_boxed() else [jnp.exp(log_radius)]
            for size, wavelength in zip(sizes, jnp.atleast_1d(self.cut_off), strict=True):
                total += _log_below(2 * math.pi / wavelength, size, softness)
        return total

    def least_hurst(self) -> Numbers:
        theta = probe(self.hurst, self.topothesy)
        roughest = jnp.where(self.topothesy(theta) > 0, self.hurst(theta), 1).min()
        smoothed = self.cut_off is not None or (self.blur is not None and self.blur > 0)
        return jnp.where(smoothed, 1, jnp.minimum(roughest, 1))

    def transformed(self, to_real: bool) -> Self:
        # With no roll-off, a varying h must keep off the poles of the variogram, as in the AFBF.
        functions = self.as_afbf().transformed(to_real)
        bounds = self._hurst_bounds()
        hurst = functions.hurst if bounds == UNIT else self.hurst.transformed(bounds, to_real)
        lengths = {name: length for name, length in self._lengths().items() if name != "cut_off"}
        if to_real:
            # A fit works in pixels, and a blur of 0 would have no gradient.
            lengths = {name: jnp.log(jnp.maximum(length, 0.05)) for name, length in lengths.items()}
        else:
            lengths = {name: jnp.exp(length) for name, length in lengths.items()}
        return replace(self, hurst=hurst, topothesy=functions.topothesy, **lengths)

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        factor = jnp.exp(log_length)
        fields: dict[str, object] = {name: length * factor for name, length in self._lengths().items()}
        if self.detail is not None:
            fields["detail"] = self.detail.stretched(factor)
        return replace(self, topothesy=self.as_afbf().rescaled(log_length, log_gain).topothesy, **fields)

    def starts(self) -> list[Self]:
        present = self._lengths()
        usual = [{"roll_off": roll_off, "blur": blur} for roll_off in (32.0, 256.0) for blur in (0.3, 1.0)]
        usual = [{name: value for name, value in lengths.items() if name in present} for lengths in usual]
        return [self, *(replace(self, **jax.tree.map(np.float64, lengths)) for lengths in usual if lengths)]


# The three factors of the density run on NumPy too, for `analyze`, which compiles nothing.


def rolled_off(log_radius: ArrayT, log_roll_off: Array | float, knee: str) -> ArrayT:
    """The log of the frequency at which the power law is read: ``√(‖ξ‖² + ξ₀²)``, or the larger of the two."""
    xp = namespace(log_radius, log_roll_off)
    return (
        xp.maximum(log_radius, log_roll_off) if knee == "sharp" else xp.logaddexp(2 * log_radius, 2 * log_roll_off) / 2
    )


def log_decay(log_radius: ArrayT, hurst: Array | float, ndim: int) -> ArrayT:
    """``log ‖ξ‖^(−2h − d)``."""
    return log_radius * -(2 * hurst + ndim)


def log_blur(log_radius: ArrayT, blur: Array | float) -> ArrayT:
    """``−blur² ‖ξ‖²``. A bound keeps it and its gradient finite; the density is 0 long before."""
    xp = namespace(log_radius, blur)
    return -(xp.minimum(blur * xp.exp(log_radius), 1e3) ** 2)


def log_power_law(
    hurst: AngleFunction, topothesy: AngleFunction, frequencies: jax.Array, log_radius: jax.Array, arcs: Array
) -> jax.Array:
    """``log (c(θ) radius^(−2h(θ) − d))``. Where h or c jumps, it is the mean over ``arcs`` of angle."""
    ndim = frequencies.shape[-1]

    def at(theta: jax.Array) -> jax.Array:
        level = topothesy.log.evaluate(theta) if isinstance(topothesy, Exp) else safe_log(topothesy.evaluate(theta))
        return log_decay(log_radius, hurst.evaluate(theta), ndim) + level

    if hurst.is_constant and topothesy.is_constant:
        return at(jnp.zeros(()))
    theta, jumps = direction(frequencies), jnp.concatenate([hurst.jumps(), topothesy.jumps()])
    if not len(jumps):
        return at(theta)
    sides, shares = split_cells(jumps, theta, jnp.clip(arcs / 2, 1e-6, 0.5), nearest=True)
    logs = jnp.stack([at(side) for side in sides])
    top = jax.lax.stop_gradient(jnp.maximum(logs.max(0), -1e4))
    return top + safe_log((shares * jnp.exp(logs - top)).sum(0))


def _log_below(limit: Numbers, size: jax.Array, softness: Numbers) -> jax.Array:
    """The log of the share of a cell round ``size`` that is below ``limit``. A frequency on the limit is kept."""
    width = jnp.maximum(softness, 1e-6 * limit)
    share = jnp.clip((limit * (1 + 2e-6) - size) / width + 0.5, 0, 1)
    # A square, so that the amplitude, which is its root, has a finite derivative.
    return 2 * safe_log(small_sin(math.pi / 2 * share))


def _is_gentle(function: AngleFunction) -> bool:
    function = function.log if isinstance(function, Exp) else function
    return isinstance(function, Constant) or (isinstance(function, Fourier) and function.harmonics() == 1)


@functools.partial(jit, static_argnums=(1, 2))
def _rms(model: SelfAffine, ndim: int, power: int) -> jax.Array:
    return nan_unless(model.is_valid(), jnp.sqrt(model._moment(ndim, power)))
