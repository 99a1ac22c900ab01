"""The histograms that a field can be given. Each is a rising function of a standard normal number, its score."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxfields.numerics.arrays import Array, ArrayLike, nan_unless
from jaxfields.numerics.checks import POSITIVE, REAL, UNIT, Bounds, as_count, as_parameter
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.missing import as_host_values, unwrap
from jaxfields.numerics.programs import control
from jaxfields.numerics.storable import Storable

# A rule on a parameter: its name in an error, its value, and where it must lie.
Rule = tuple[str, Array, Bounds]

_NEWTON_STEPS = 40  # enough to come within 2% of the least kurtosis, where a histogram is two spikes
_EDGE = 0.03  # the width, in scores, of the ramp between two phases: a few cells of a sampler's table


def score_weights(scores: jax.Array) -> jax.Array:
    """The probability that a standard normal number is nearest to each of these rising scores."""
    edges = (scores[1:] + scores[:-1]) / 2
    # Each tail is summed from its own end, where float32 still resolves it.
    below, above = (jnp.diff(ndtr(sign * edges), prepend=(1 - sign) / 2, append=(1 + sign) / 2) for sign in (1, -1))
    return jnp.where(scores < 0, below, -above)


class Distribution(Storable):
    """The histogram of a `Mapped` field."""

    # Whether its values are in the user's units. If not, they are scaled to the Gaussian field's standard deviation.
    has_units: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.check()

    @hook
    @abc.abstractmethod
    def rules(self) -> list[Rule]:
        """The conditions on the parameters."""

    @hook
    @abc.abstractmethod
    def at_scores(self, scores: jax.Array) -> jax.Array:
        """The quantiles at evenly spaced scores, which span those of one draw."""

    @hook
    def finish(self, values: jax.Array) -> jax.Array:
        """A draw's values, from those that were interpolated between quantiles."""
        return values

    @hook
    def check(self) -> None:
        for name, value, bounds in self.rules():
            bounds.check(name, value)

    @hook
    def is_valid(self) -> jax.Array:
        return jnp.asarray([bounds.contains(value) for _, value, bounds in self.rules()]).all()


class Quantiles(Distribution):
    """Any histogram, by its ``values`` ``(n,)`` at rising ``probabilities``, which by default run evenly from 0 to 1.

    >>> Quantiles([0, 10])  # uniform
    Quantiles(values=[0, 10], probabilities=[0, 1])
    """

    values: Array
    probabilities: Array

    def __init__(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        self.values = as_parameter("values", values, ndim=1)
        count = len(self.values)
        probabilities = np.linspace(0, 1, count) if probabilities is None else probabilities
        self.probabilities = as_parameter("probabilities", probabilities, ndim=1)
        if count < 2 or len(self.probabilities) != count:
            got = f"{count} and {len(self.probabilities)}"
            raise ValueError(f"values and probabilities must have one length, of 2 or more; got {got}")

    @classmethod
    def of(cls, data: ArrayLike, count: int = 257) -> Self:
        """The histogram of data of any shape, with NaN left out, as ``count`` quantiles that crowd into the tails.

        >>> Quantiles.of([3, 1, np.nan, 2], count=3).values
        array([1., 2., 3.])
        """
        values = as_host_values("data", unwrap(data))
        values = values[~np.isnan(values)]
        if not values.size or values.min() == values.max():
            raise ValueError("data must hold at least two different values")
        probabilities = np.sin(np.linspace(0, np.pi / 2, as_count("count", count, least=2))) ** 2
        return cls(np.maximum.accumulate(np.quantile(values, probabilities, method="hazen")), probabilities)

    def rules(self) -> list[Rule]:
        values, probabilities = self.values, self.probabilities
        return [
            ("values", values, REAL),
            ("each of values less the one before", values[1:] - values[:-1], Bounds(0, low_closed=True)),
            ("the last of values less the first", values[-1] - values[0], POSITIVE),
            ("probabilities", probabilities, Bounds(0, 1, True, True)),
            ("each of probabilities less the one before", probabilities[1:] - probabilities[:-1], POSITIVE),
        ]

    def at_scores(self, scores: jax.Array) -> jax.Array:
        return jnp.interp(ndtr(scores), self.probabilities, self.values)


class LogNormal(Distribution):
    """Positive values whose logarithm is normal, with the standard deviation ``sigma``. The field sets their spread.

    >>> LogNormal(0.5)
    LogNormal(sigma=0.5)
    """

    has_units: ClassVar[bool] = False
    sigma: Array

    def __init__(self, sigma: ArrayLike) -> None:
        self.sigma = as_parameter("sigma", sigma)

    def rules(self) -> list[Rule]:
        return [("sigma", self.sigma, Bounds(0, 5, high_closed=True))]  # past 5, one point holds all the variance

    def at_scores(self, scores: jax.Array) -> jax.Array:
        return jnp.exp(self.sigma * scores)


class Moments(Distribution):
    """Values of mean 0 with a given ``skewness`` and ``kurtosis``, 3 for a Gaussian. The field sets their spread.

    The value y rises with the score z as ``dy/dz = exp(a z + b √(4 + z²))``, and a and b are solved for. That spans
    every ``kurtosis > skewness² + 1``. A draw with too few points to have these moments is NaN.

    >>> Moments(skewness=-1.0, kurtosis=5.0)
    Moments(skewness=-1, kurtosis=5)
    """

    has_units: ClassVar[bool] = False
    skewness: Array
    kurtosis: Array

    def __init__(self, skewness: ArrayLike, kurtosis: ArrayLike) -> None:
        self.skewness, self.kurtosis = as_parameter("skewness", skewness), as_parameter("kurtosis", kurtosis)

    def rules(self) -> list[Rule]:
        excess = self.kurtosis - self.skewness**2
        return [("skewness", self.skewness, REAL), ("kurtosis − skewness² (3 for a Gaussian)", excess, Bounds(1))]

    def at_scores(self, scores: jax.Array) -> jax.Array:
        weights, middles = score_weights(scores), (scores[1:] + scores[:-1]) / 2

        def curve(shape: jax.Array) -> jax.Array:
            slopes = jax.nn.softmax(shape[0] * middles + shape[1] * jnp.sqrt(4 + middles**2))
            values = jnp.cumulative_sum(slopes, include_initial=True)
            values -= (weights * values).sum()
            return values / jnp.sqrt((weights * values**2).sum())

        def straightened(skewness: Array, kurtosis: Array) -> jax.Array:
            """Coordinates in which the problem is nearly linear."""
            return jnp.stack([jnp.arcsinh(skewness), jnp.log(kurtosis - skewness**2 - 1)])

        def miss(shape: jax.Array) -> jax.Array:
            found = ((weights * curve(shape) ** power).sum() for power in (3, 4))
            return straightened(*found) - straightened(self.skewness, self.kurtosis)

        def newton(shape: jax.Array, _: None) -> tuple[jax.Array, None]:
            # With the Jacobian held fixed, the derivative of the last step is the implicit one.
            shape = jax.lax.stop_gradient(shape)
            (a, b), (c, d) = jax.lax.stop_gradient(jax.jacfwd(miss)(shape))
            first, second = miss(shape)
            step = jnp.stack([d * first - b * second, a * second - c * first]) / (a * d - b * c)
            reach = 0.3 * (1 + jnp.abs(shape).max())  # a full step from far away overshoots
            return shape - step * reach / jnp.maximum(jnp.abs(step).max(), reach), None

        shape = control.scan(newton, jnp.zeros(2, scores.dtype), length=_NEWTON_STEPS)[0]
        return nan_unless(jnp.abs(miss(shape)).max() < 0.02, curve(shape))


class TwoPhase(Distribution):
    """Two phases, such as pore and grain. A ``fraction`` of the points have the value ``high``, and the rest ``low``.

    Gradients are those of a thin ramp between the phases.

    >>> TwoPhase(0.3)
    TwoPhase(fraction=0.3, low=0, high=1)
    """

    fraction: Array
    low: Array
    high: Array

    def __init__(self, fraction: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        self.fraction = as_parameter("fraction", fraction)
        self.low, self.high = as_parameter("low", low), as_parameter("high", high)

    def rules(self) -> list[Rule]:
        return [("fraction", self.fraction, UNIT), ("high − low", self.high - self.low, POSITIVE)]

    def at_scores(self, scores: jax.Array) -> jax.Array:
        return ndtr((scores + ndtri(self.fraction)) / _EDGE) * (self.high - self.low) + self.low

    def finish(self, values: jax.Array) -> jax.Array:
        sharp = jnp.where(2 * values > self.low + self.high, self.high, self.low)
        return jax.lax.stop_gradient(sharp) + (values - jax.lax.stop_gradient(values))
