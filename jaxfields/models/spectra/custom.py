"""A Gaussian field with the user's own spectral density."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, typical_step
from jaxfields.models.base import safe_log
from jaxfields.models.spectra.base import SpectrumModel, log_norm
from jaxfields.models.transform import rays
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, as_float, float_dtype
from jaxfields.numerics.cache import cached
from jaxfields.numerics.checks import POSITIVE, Bounds, as_parameter, check_choice
from jaxfields.numerics.functions import VECTORS, UserFunction
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import eagerly, is_given
from jaxfields.numerics.trees import replace

_PROBES = np.arange(-30.0, 30.01, 0.5)  # log frequency: thirteen powers of ten each side of 1
_HUGE = 1e17  # a density past this is continued as a power law, since its gradient would overflow float32
_FAINT = 30.0  # times the least float: a power law is within this at its last probe
_LOST = 0.01  # of the variogram at one step, twice the samplers' tolerance
_MARGIN = 0.01  # on an exponent: nearer than this to diverging counts as diverging


class Spectral(SpectrumModel):
    """A Gaussian field with your own density: ``v(x) = scale² ∫ (1 − cos x·ξ) density(ξ) dξ``.

    ``density`` is a JAX callable from frequencies ``(..., d)``, in radians per unit of length, to ``(...)``. Only
    its even part counts. If it is a pytree, its arrays are parameters too. If it is integrable the field is
    stationary. If only ``min(1, ‖ξ‖²) density`` is, the field has stationary increments and is 0 at the origin.
    Give ``ndim`` if the density suits only one dimension. A callable cannot be saved; a `Detail` can.

    >>> lorentzian = Spectral(lambda xi: 1 / (np.pi * (1 + xi[..., 0] ** 2)), ndim=1)
    >>> print(f"{lorentzian.covariance([0.0], [1.0]):.3f}")  # 1 / e
    0.368
    """

    density: UserFunction
    scale: Array
    _ndim: int | None = eqx.field(static=True, repr=False)
    bounds: ClassVar[Mapping[str, Bounds]] = {"scale": POSITIVE}
    storable: ClassVar[bool] = False

    def __init__(
        self, density: Callable[[jax.Array], jax.Array], scale: ArrayLike = 1.0, *, ndim: int | None = None
    ) -> None:
        if not callable(density):
            raise TypeError(f"density must be a callable from frequencies (..., d) to (...); got {density!r}")
        check_choice("ndim", ndim, (None, 1, 2, 3))
        self.density = UserFunction.of(density, VECTORS if ndim is None else VECTORS[ndim - 1 : ndim])
        self.scale, self._ndim = as_parameter("scale", scale), ndim
        if ndim is None:
            for other in (2, 1, 3):
                with contextlib.suppress(ValueError, TypeError, IndexError):
                    self.check_dimension(other)
                    return
        self.check_dimension(ndim or 2)

    @property
    def ndim(self) -> int | None:
        return self._ndim

    def check_dimension(self, ndim: int) -> None:
        if is_given(self.density):
            with eagerly():
                _check_probe(np.asarray(_probe(self.density, ndim), np.float64), ndim)

    def rounding_warnings(self, domain: Domain) -> list[Notice]:
        step = typical_step(domain)
        if not step or not self._underflows(domain.ndim, step):
            return []
        text = (
            f"this density is too small for {float_dtype()} at short wavelengths, so the field is too smooth. Use a "
            "unit of length nearer the spacing, or move the density's small factor into scale"
        )
        return [Notice("precision", text)]

    def _underflows(self, ndim: int, step: float) -> bool:
        """Whether the density sinks below the floats' range at frequencies that matter to points ``step`` apart."""
        values = _probe(self.density, ndim)
        mean = np.nan_to_num(np.asarray(values, np.float64), posinf=0).mean(0)
        # Each frequency's share of the variogram at one step. What is lost is about the share of the faintest.
        shares = mean * np.exp(ndim * _PROBES) * np.minimum(np.exp(_PROBES) * step, 1) ** 2
        return bool(shares[mean < _FAINT * np.finfo(values.dtype).tiny].sum() > _LOST * shares.sum())

    def has_variance(self, ndim: int) -> Truth:
        integrable = _survey(self.density, ndim).slope + ndim > _MARGIN
        return integrable if jax.tree.leaves(self.density) else bool(integrable)

    def typical_length(self) -> Numbers:
        return _survey(self.density, self.ndim or 2).length

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        floor, slope, length = _survey(self.density, frequencies.shape[-1])
        log_radius = log_norm(frequencies)
        below = jnp.where(log_radius > -80, jnp.minimum(log_radius - floor, 0), 0)
        values = _even_part(self.density, frequencies * jnp.exp(-below)[..., None])
        # inf / inf, far out in the tail of a density that was checked, is 0.
        values = jnp.where(jnp.isnan(values) & (log_radius > 12 - jnp.log(length)), 0, values)
        return 2 * jnp.log(self.scale) + safe_log(values) + slope * below

    def least_hurst(self) -> Numbers:
        ndim = self.ndim or 2
        units = as_float(rays(ndim, 16)[0]) * (1e4 / self.typical_length())
        near, far = (_even_part(self.density, factor * units).mean() for factor in (1, math.e))
        return jnp.where(far > 0, jnp.minimum((safe_log(near) - safe_log(far) - ndim) / 2, 1), 1)

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        return replace(self, scale=self.scale * jnp.exp(log_gain))


def _even_part(density: UserFunction, frequencies: jax.Array) -> jax.Array:
    ahead, behind = (as_float(density(sign * frequencies)) for sign in (1, -1))
    if ahead.shape != frequencies.shape[:-1]:
        raise ValueError(f"density must map frequencies (..., d) to (...); got {ahead.shape} for {frequencies.shape}")
    return (ahead + behind) / 2


@functools.partial(jit, static_argnums=1)
def _probe(density: UserFunction, ndim: int) -> jax.Array:
    """The density ``(rays, frequencies)`` along a few rays."""
    return _even_part(density, as_float(rays(ndim, 64)[0])[:, None] * as_float(np.exp(_PROBES))[None, :, None])


class _Survey(NamedTuple):
    floor: Array  # the least log frequency at which the density can be trusted
    slope: Array  # its log-log slope there
    length: Array  # where it first falls steeply, or 1 for a pure power law


def _survey(density: UserFunction, ndim: int) -> _Survey:
    # With no parameters it is a constant. Inside a program, each copy would take most of a second to compile.
    return _surveyed(density, ndim) if jax.tree.leaves(density) else _fixed_survey(density, ndim)


@cached()
def _fixed_survey(density: UserFunction, ndim: int) -> _Survey:
    return jax.tree.map(np.asarray, _surveyed(density, ndim))


@functools.partial(jit, static_argnums=1)
def _surveyed(density: UserFunction, ndim: int) -> _Survey:
    values = jax.lax.stop_gradient(_probe(density, ndim)).mean(0)
    # A density that is huge everywhere, or that levels off at a huge value, is merely in odd units.
    rising = ~(values[0] < 1.5 * values[2])
    usable = values < jnp.where(rising & (values < _HUGE)[: len(_PROBES) // 2].any(), _HUGE, jnp.inf)
    floor = as_float(_PROBES)[jnp.argmax(usable)]
    units = as_float(rays(ndim, 64)[0]) * jnp.exp(floor)
    first, second = (_even_part(density, factor * units).mean() for factor in (1, math.e))
    present = (first > 0) & (second > 0)
    slope = jnp.log(jnp.where(present, second, 1) / jnp.where(present, first, 1))
    bends = jnp.nan_to_num(-jnp.diff(safe_log(values), 2), nan=0, posinf=0, neginf=0) > 0.05
    return _Survey(floor, slope, jnp.where(bends.any(), jnp.exp(-as_float(_PROBES)[jnp.argmax(bends)]), 1))


def _check_probe(values: np.ndarray, ndim: int) -> None:
    mean = np.where(np.isfinite(values), values, np.nan).mean(0)
    known = np.flatnonzero(~np.isnan(mean))
    if (values < 0).any():
        raise ValueError(f"density must not be negative; it is {np.nanmin(values):.3g} at some frequency")
    # Float32 may overflow at the two ends, but only where the density is already huge, or is dying away.
    broken = not len(known) or len(known) <= known[-1] - known[0]
    if broken or (known[0] > 0 and mean[known[0]] < _HUGE and _PROBES[known[0]] > -8):
        where = np.exp(_PROBES[np.isnan(mean)][np.argmin(np.abs(_PROBES[np.isnan(mean)]))])
        raise ValueError(f"density must be finite; it is NaN or infinite at a frequency of {where:.3g}")
    if not mean[known].any():
        raise ValueError("density must be positive at some frequency; it is zero everywhere")
    if known[-1] < len(mean) - 1 and _PROBES[known[-1]] < 8 and mean[known[-1]] > 1e-12 * np.nanmax(mean[known[-20:]]):
        raise ValueError(f"density must be finite; it is not beyond a frequency of {np.exp(_PROBES[known[-1]]):.3g}")
    with np.errstate(all="ignore"):
        low, high = (np.log(mean[known[i + 1]] / mean[known[i]]) / (_PROBES[1] - _PROBES[0]) for i in (0, -2))
    if high + ndim > -_MARGIN:
        raise ValueError(
            f"density is not integrable at high frequencies in {ndim}-D: it goes as ‖ξ‖^{high:.3g}, and must fall "
            f"faster than ‖ξ‖^-{ndim}. Give it a cut-off"
        )
    if low + ndim + 2 < _MARGIN:
        raise ValueError(
            f"density is not integrable at low frequencies in {ndim}-D: it goes as ‖ξ‖^{low:.3g}, and must grow "
            f"more slowly than ‖ξ‖^-{ndim + 2}. Give it a roll-off"
        )
