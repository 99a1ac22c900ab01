"""A Gaussian field that is given another histogram."""

import abc
from typing import Annotated

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxfields.domains import Domain
from jaxfields.models.angles.base import AngleFunction
from jaxfields.models.base import Model, VariogramModel, check_model
from jaxfields.models.textures.distributions import Distribution
from jaxfields.numerics.arrays import Array, ArrayLike
from jaxfields.numerics.checks import NON_NEGATIVE, POSITIVE, REAL, as_number, as_parameter
from jaxfields.numerics.notices import Notice


class Reshaped(Model):
    """What `Mapped` and `Texture` share: a Gaussian ``field`` to start from, and a histogram that every draw has."""

    field: eqx.AbstractVar[VariogramModel]
    distribution: eqx.AbstractVar[Distribution]
    nugget: eqx.AbstractVar[Array]
    tilt: eqx.AbstractVar[Array | None]

    @abc.abstractmethod
    def __init__(self) -> None:
        """Abstract, so that no file can name this class."""

    def __check_init__(self) -> None:
        check_model(self.field, VariogramModel, "field")
        if not self.field.is_gaussian():
            raise TypeError(f"field must be a Gaussian model; got {type(self.field).__name__}")
        if not isinstance(self.distribution, Distribution):
            kinds = "Quantiles, LogNormal, Moments or TwoPhase"
            raise TypeError(f"distribution must be {kinds}; got {type(self.distribution).__name__}")
        if self.tilt is not None and (len(self.tilt) > 3 or self.field.ndim not in (None, len(self.tilt))):
            raise ValueError(f"tilt must have one number for each axis; got {len(self.tilt)}")
        self._check_own()

    @property
    def hurst(self) -> AngleFunction | Array:
        """That of the Gaussian field."""
        return self.field.hurst  # type: ignore[attr-defined]

    def variogram(self, lags: 'Annotated[ArrayLike, "*batch d"]') -> Float[jax.Array, "*batch"]:
        """That of the Gaussian field. Draws follow it up to a factor; `spectrum_miss` measures how nearly."""
        return self.field.variogram(lags)

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        raise TypeError(f"a {type(self).__name__} has no formula for its covariance; use that of its .field")

    @property
    def ndim(self) -> int | None:
        return self.field.ndim if self.tilt is None else self.tilt.shape[-1]

    def is_gaussian(self) -> bool:
        return False

    def is_batch(self) -> bool:
        return jnp.ndim(self.nugget) > 0

    def check_dimension(self, ndim: int) -> None:
        self.field.check_dimension(ndim)

    def rounding_warnings(self, domain: Domain) -> list[Notice]:
        return self.field.rounding_warnings(domain)

    def _check_own(self) -> None:
        NON_NEGATIVE.check("nugget", self.nugget)
        if self.tilt is not None:
            REAL.check("tilt", self.tilt)

    def check(self) -> None:
        self.field.check()
        self.distribution.check()
        self._check_own()

    def is_valid(self) -> jax.Array:
        return self.distribution.is_valid() & self.field.is_valid() & NON_NEGATIVE.contains(self.nugget)


class Mapped(Reshaped):
    """A field with the histogram of ``distribution`` and, as nearly as can be, the spectrum of the Gaussian ``field``.

    Every draw on a grid has the histogram. It starts as a draw of ``field``, and is given in turn the histogram and
    its own first Fourier amplitudes. Not every pair can be met: `spectrum_miss` measures what is left.

    At scattered points, in a window of an unbounded field, and in `krige` and `sample_conditional`, each value is
    instead a rising function of the Gaussian value there. ``field`` must then be stationary.

    Args:
        distribution: `Quantiles` and `TwoPhase` set the values, so the spectrum is kept up to a factor. `LogNormal`
            and `Moments` take the standard deviation of the Gaussian draw.
        nugget: the variance of white noise that is added to the field first.
        tilt: for each axis, the rise of a plane from one end of a draw to the other. It replaces the field's own.
        longest: a wavelength. With it, shorter waves keep the field's own strength, and longer ones grow or shrink
            until the variance is that of a distribution with units.

    >>> import jax, jaxfields as jf
    >>> from jaxfields.models.textures.distributions import TwoPhase
    >>> bone = jf.sample(jax.random.key(0), Mapped(jf.Exponential(4.0), TwoPhase(0.3)), jf.Grid(1000))
    >>> print(f"{bone.mean():.2f}")
    0.30
    """

    field: VariogramModel
    distribution: Distribution
    nugget: Array
    tilt: Array | None
    longest: float | None = eqx.field(static=True)

    def __init__(
        self,
        field: VariogramModel,
        distribution: Distribution,
        *,
        nugget: ArrayLike = 0.0,
        tilt: ArrayLike | None = None,
        longest: float | None = None,
    ) -> None:
        self.field, self.distribution = field, distribution
        self.nugget = as_parameter("nugget", nugget)
        self.tilt = None if tilt is None else as_parameter("tilt", tilt, ndim=1)
        self.longest = None if longest is None else as_number("longest", longest, POSITIVE)
