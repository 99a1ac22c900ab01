"""A fitted model with its errors."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Annotated, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.analysis.significance import p_value
from jaxfields.fitting.diagnosis import diagnose
from jaxfields.fitting.errors import Errors, FitTest
from jaxfields.fitting.minimise import Solution
from jaxfields.fitting.parametrisation import Parametrisation, entry_names
from jaxfields.fitting.propagation import gram, propagate, standard_errors
from jaxfields.models.afbf import PolarModel
from jaxfields.models.angles.base import Sigmoid
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, as_float, to_host
from jaxfields.numerics.checks import UNIT, as_number, check_choice, check_single
from jaxfields.numerics.display import Printable, describe, figures, html_table
from jaxfields.numerics.double import Wide
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs import control
from jaxfields.numerics.safe import without_derivative
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import leaf_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Statistic(Protocol):
    """All that a result asks of what was fitted, which is a pytree."""

    def unit_length(self) -> Numbers:
        """The distance between neighbouring data."""

    def describe_fit(self, optimal: bool) -> str:
        """What follows "FBF fit to" in the summary, such as ``"98 lags with robust weights"``."""

    def fit_notices(self, fitted: np.ndarray, nugget: float, rejected: bool) -> list[Notice]:
        """Its own warnings about a fit, with the size of the misfit if the test of fit ``rejected`` the model."""


class Interval(NamedTuple):
    """An estimate, its standard error and a confidence interval, all of one shape."""

    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


class FitResult(Printable):
    """What `fit` returns. Print it for a summary.

    Attributes:
        model: the fitted model.
        nugget: the variance of the white noise.
        converged: whether the optimiser reached a minimum. ``steps`` is how many it took.
        optimal: whether the weights were the optimal ones; if not, the errors come from blocks of the data.
        observed: the statistic that was fitted.
        fitted: the fit's values for its entries, with the nugget and any part set aside for a tilt. For a
            likelihood, the mean squares of the standard residuals at each scale, from the finest.
    """

    model: Model
    nugget: jax.Array
    converged: jax.Array
    steps: jax.Array
    optimal: jax.Array
    observed: Statistic
    fitted: jax.Array
    # The covariance factor of (model, nugget), with its columns on a last axis. Variances could underflow in tiny
    # units.
    _factor: tuple[Model, jax.Array]
    _error_dof: Array
    _test: FitTest
    _free_leaves: tuple[bool, ...] = eqx.field(static=True)
    _fits_nugget: bool = eqx.field(static=True)
    _settings: Hashable = eqx.field(static=True, default=None)
    _deviance: Wide | None = None  # −2 log L, if likelihoods were fitted

    @property
    def log_likelihood(self) -> Array:
        """The maximum of a `likelihood`. Outside ``jit`` it is in float64, since it may be in the millions."""
        if self._deviance is None:
            raise ValueError("only a fit to jaxfields.likelihood(data) has a log-likelihood and an AIC")
        # It is found by a search, and has no derivative.
        deviance = (
            to_host(self._deviance) if is_concrete(self._deviance) else without_derivative(self.model, self._deviance)
        )
        return -deviance.joined() / 2

    @property
    def aic(self) -> Array:
        """Akaike's criterion, ``2 × free parameters − 2 log L``. Of the fits to one `likelihood`, prefer the lowest."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def stderr(self) -> Model:
        """The standard errors, laid out like the model: ``result.stderr.hurst``. They are 0 for what was held.

        A function of angle holds the errors of its coefficients, and called on angles it gives those of its values.
        Once ``jit`` or `jax.tree.map` has changed it, it knows only the coefficients, and a call warns.
        """
        return standard_errors(self.model, without_derivative(self.model, self._factor[0]))

    @property
    def nugget_stderr(self) -> jax.Array:
        return standard_errors(self.nugget, without_derivative(self.nugget, self._factor[1]))

    @property
    def names(self) -> list[str]:
        """The free parameters, in the order of `covariance`."""
        shapes = [np.shape(leaf)[self.converged.ndim :] for leaf in self._free(self.model, self.nugget)]
        return entry_names(zip(map(str, self._free(leaf_names(self.model), "nugget")), shapes, strict=True))

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the free parameters. It allows for the correlation between lags.

        In units where float32 cannot hold a variance, it is a float64 NumPy array.
        """
        batch = self.converged.shape
        parts = self._free(*without_derivative((self.model, self.nugget), self._factor))
        return gram([leaf.reshape(*batch, -1, leaf.shape[-1]) for leaf in parts])

    @property
    def p_value(self) -> np.ndarray:
        """Of the test that the model describes the data, up to sampling error. Small means that it does not."""
        return p_value(*self._test)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What to know before trusting this fit, in plain sentences."""
        check_single(self)
        return diagnose(self)

    def interval(self, quantity: Callable[[Model], ArrayLike], level: float = 0.95) -> Interval:
        """A pointwise confidence interval for any differentiable function of the model, by the delta method.

        It holds the truth with the probability ``level``. Errors that were estimated from blocks of the data, or from
        the members of a stack, are allowed for by Student's t.
        """
        check_single(self)
        value, stderr = map(np.asarray, propagate(quantity, self.model, self._factor[0]))
        half = stderr * scipy.special.stdtrit(float(self._error_dof), (1 + as_number("level", level, UNIT)) / 2)
        return Interval(value, stderr, value - half, value + half)

    def band(self, name: str, theta: 'Annotated[ArrayLike, "*batch"]', level: float = 0.95) -> Interval:
        """A pointwise confidence band for ``"hurst"`` or ``"topothesy"`` at the angles ``theta``.

        The topothesy's band is symmetric on a log scale, so it stays positive. That of a `Sigmoid` is symmetric in
        its logit, so it stays within (0, 1).
        """
        check_choice("name", name, ("hurst", "topothesy"))
        if not isinstance(self.model, PolarModel):
            raise TypeError(f"{type(self.model).__name__} has no function of angle; use interval()")
        band = self.interval(jax.tree_util.Partial(_FUNCTIONS[name], as_float(theta)), level)
        if name == "hurst":
            if not isinstance(self.model.as_afbf().hurst, Sigmoid):
                return band
            logit = scipy.special.logit(band.value)
            half = (band.high - band.value) / (band.value * (1 - band.value))
            return band._replace(low=scipy.special.expit(logit - half), high=scipy.special.expit(logit + half))
        # Where c is undetermined, the cap keeps the band finite.
        factor = np.exp(np.minimum((band.high - band.value) / np.where(band.value > 0, band.value, 1), 30))
        return band._replace(low=band.value / factor, high=band.value * factor)

    @hook
    def is_batch(self) -> bool:
        return self.converged.ndim > 0

    @hook
    def about(self, observed: Statistic, settings: Hashable = None) -> Self:
        """This result with its statistic, which a compiled fit leaves out so as not to depend on the data's shape."""
        return dataclasses.replace(self, observed=observed, _settings=settings)

    @hook
    def recipe(self) -> tuple[Hashable, jax.Array | None]:
        """What it takes to repeat the fit: the settings given to `about`, and the nugget unless that was fitted."""
        return self._settings, None if self._fits_nugget else self.nugget

    def _free(self, model: object, nugget: object) -> list[Array]:
        pairs = zip(jax.tree.leaves(model), self._free_leaves, strict=True)
        return [leaf for leaf, free in pairs if free] + [nugget] * self._fits_nugget

    @hook
    def rows(self) -> list[tuple[str, float, float]]:
        """The name, value and standard error of each free parameter."""
        values = np.concatenate([np.ravel(leaf) for leaf in to_host(self._free(self.model, self.nugget))])
        factor = np.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in to_host(self._free(*self._factor))])
        return list(zip(self.names, values.tolist(), np.linalg.norm(factor, axis=1).tolist(), strict=True))

    def plot(self) -> "Figure":
        """A figure of the fit beside its data, and of h(θ) and c(θ) with their 95% bands if they vary.

        >>> import jaxfields as jf
        >>> walk = np.random.default_rng(0).normal(size=4096).cumsum()
        >>> len(jf.fit(jf.FBF(0.5), jf.empirical_variogram(walk)).plot().axes)
        1
        """
        check_single(self)
        return figures("fit")(self)

    def _repr_html_(self) -> str:
        if not is_concrete(self) or self.converged.ndim:
            return html_table(repr(self), [])
        rows = [(name, f"{value:.4g}", f"± {error:.2g}") for name, value, error in self.rows()]
        return html_table(repr(self).splitlines()[0], rows, (f"Warning: {warning}" for warning in self.warnings))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.converged.ndim:
            return f"FitResult(model={self.model!r}, converged={describe(self.converged)})"
        width = max(map(len, self.names))
        lines = [
            f"{type(self.model).__name__} fit to {self.observed.describe_fit(bool(self.optimal))}; "
            f"goodness of fit p = {self.p_value:.2g}" + ("" if self._deviance is None else f"; AIC {self.aic:.1f}"),
            *(f"  {name:{width}}  {value:10.4g} ± {error:.2g}" for name, value, error in self.rows()),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)


_FUNCTIONS = {
    "hurst": lambda theta, model: model.as_afbf().hurst(theta),
    "topothesy": lambda theta, model: model.as_afbf().topothesy(theta),
}


def conclude(
    parametrisation: Parametrisation,
    solution: Solution,
    errors: Errors,
    observed: Statistic | None,
    fitted: jax.Array,
    *,
    optimal: ArrayLike = True,
) -> FitResult:
    """Gather a solution and its errors, in the user's units. ``observed`` may be left for `FitResult.about`."""
    errors = jax.lax.stop_gradient(errors)
    push = jax.vmap(lambda column: jax.jvp(parametrisation.decode, (solution.vector,), (column,)), 1, (None, -1))
    (model, nugget), factor = push(control.varying_with(errors.factor, solution.vector))
    return FitResult(
        model=model,
        nugget=as_float(nugget),
        converged=solution.converged & model.is_valid(),
        steps=solution.steps,
        optimal=jnp.asarray(optimal),
        observed=observed,  # type: ignore[arg-type]
        fitted=fitted,
        _factor=jax.lax.stop_gradient(factor),
        _error_dof=errors.error_dof,
        _test=errors.test,
        _free_leaves=parametrisation.free,
        _fits_nugget=parametrisation.known_nugget is None,
    )
