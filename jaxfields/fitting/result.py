"""A fitted model with its errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.analysis.significance import p_value
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import robust_weights
from jaxfields.fitting.diagnosis import diagnose
from jaxfields.fitting.minimise import Solution
from jaxfields.fitting.problem import Problem
from jaxfields.fitting.variograms.uncertainty import Errors
from jaxfields.models.afbf import PolarModel
from jaxfields.models.base import VariogramModel
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, matmul, to_host
from jaxfields.numerics.checks import UNIT, as_number, check_choice
from jaxfields.numerics.display import Printable, describe
from jaxfields.numerics.trees import leaf_names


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
        observed: the variogram that was fitted.
        fitted: the fit's values at the observed lags, with the nugget and the part set aside for a tilt.
    """

    model: VariogramModel
    nugget: jax.Array
    converged: jax.Array
    steps: jax.Array
    optimal: jax.Array
    observed: EmpiricalVariogram
    fitted: jax.Array
    # Independent one-sigma moves of (model, nugget), on a last axis. Their squares could underflow in tiny units.
    _moves: tuple[VariogramModel, jax.Array]
    _error_dof: jax.Array
    _test: tuple[jax.Array, ...]
    _fits_nugget: bool = eqx.field(static=True)
    _settings: Any = eqx.field(static=True)

    @property
    def stderr(self) -> VariogramModel:
        """The standard errors, laid out like the model: ``result.stderr.hurst``. They are 0 for what was held."""
        return jax.tree.map(_norm, self._moves[0])

    @property
    def nugget_stderr(self) -> jax.Array:
        return _norm(self._moves[1])

    @property
    def names(self) -> list[str]:
        """The free parameters, in the order of `covariance`."""
        shapes = [np.shape(leaf)[self.converged.ndim :] for leaf in self._free(self.model, self.nugget)]
        names = self._free(leaf_names(self.model), "nugget")
        return [
            name.removesuffix(".values") + "".join(f"[{i}]" for i in index)
            for name, shape in zip(names, shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def covariance(self) -> jax.Array:
        """The covariance matrix of the free parameters. It allows for the correlation between lags."""
        batch = self.converged.shape
        moves = jnp.concatenate([leaf.reshape(*batch, -1, leaf.shape[-1]) for leaf in self._free(*self._moves)], -2)
        return matmul(moves, jnp.swapaxes(moves, -1, -2))

    @property
    def p_value(self) -> np.ndarray:
        """Of the test that the model describes the data, up to sampling error. Small means that it does not."""
        return p_value(*self._test)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting this fit, in plain sentences."""
        self._check_single()
        return diagnose(self)

    def interval(self, quantity: Callable[[Any], AnyArray], level: float = 0.95) -> Interval:
        """A pointwise confidence interval for any differentiable function of the model, by the delta method."""
        self._check_single()
        value, stderr = map(np.asarray, _propagate(quantity, self.model, self._moves[0]))
        half = stderr * scipy.special.stdtrit(float(self._error_dof), (1 + as_number("level", level, UNIT)) / 2)
        return Interval(value, stderr, value - half, value + half)

    def band(self, name: str, theta: AnyArray, level: float = 0.95) -> Interval:
        """A pointwise confidence band for ``"hurst"`` or ``"topothesy"`` at the angles ``theta``.

        The topothesy's band is symmetric on a log scale, so it stays positive.
        """
        check_choice("name", name, ("hurst", "topothesy"))
        if not isinstance(self.model, PolarModel):
            raise TypeError(f"{type(self.model).__name__} has no function of angle; use interval()")
        band = self.interval(jax.tree_util.Partial(_FUNCTIONS[name], as_float(theta)), level)
        if name == "hurst":
            return band
        factor = np.exp(np.minimum((band.high - band.value) / np.where(band.value > 0, band.value, 1), 30))
        return band._replace(low=band.value / factor, high=band.value * factor)

    def _check_single(self) -> None:
        if self.converged.ndim:
            raise ValueError("this is a batch of fits; take one with jax.tree.map(lambda leaf: leaf[i], result)")

    def _free(self, model: Any, nugget: Any) -> list[Any]:
        pairs = zip(jax.tree.leaves(model), self._settings.free, strict=True)
        return [leaf for leaf, free in pairs if free] + [nugget] * self._fits_nugget

    def _rows(self) -> list[tuple[str, float, float]]:
        """The name, value and standard error of each free parameter."""
        values = np.concatenate([np.ravel(leaf) for leaf in to_host(self._free(self.model, self.nugget))])
        moves = np.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in to_host(self._free(*self._moves))])
        return list(zip(self.names, values.tolist(), np.linalg.norm(moves, axis=1).tolist(), strict=True))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.converged.ndim:
            return f"FitResult(model={self.model!r}, converged={describe(self.converged)})"
        width = max(map(len, self.names))
        lines = [
            f"{type(self.model).__name__} fit to {len(self.fitted)} lags with "
            f"{'optimal' if self.optimal else 'robust'} weights; goodness of fit p = {self.p_value:.2g}",
            *(f"  {name:{width}}  {value:10.4g} ± {error:.2g}" for name, value, error in self._rows()),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)


_FUNCTIONS = {
    "hurst": lambda theta, model: model.as_afbf().hurst(theta),
    "topothesy": lambda theta, model: model.as_afbf().topothesy(theta),
}


def _norm(moves: jax.Array) -> jax.Array:
    size = jnp.abs(moves).max(axis=-1)
    return size * jnp.linalg.norm(moves / jnp.where(size == 0, 1, size)[..., None], axis=-1)


@eqx.filter_jit
def _propagate(quantity: Callable[[Any], AnyArray], model: Any, moves: Any) -> tuple[jax.Array, jax.Array]:
    value, push = jax.linearize(quantity, model)
    return value, _norm(jax.vmap(push, -1, -1)(moves))


def conclude(
    problem: Problem,
    solution: Solution,
    errors: Errors,
    robust: jax.Array,
    optimal: AnyArray,
    settings: Any,
    test: tuple[jax.Array, ...] | None = None,
) -> FitResult:
    """Gather a solution and its errors, in the user's units."""
    (model, nugget), push = jax.linearize(problem.decode, solution.vector)
    observed = problem.observed
    # What the robust whitening leaves of the residuals is the part that a tilt cannot explain.
    weights = robust_weights(observed)
    left = matmul(robust, solution.ratios - 1) / jnp.where(weights > 0, weights, jnp.nan)
    return FitResult(
        model=model,
        nugget=as_float(nugget),
        converged=solution.converged & model.is_valid(),
        steps=solution.steps,
        optimal=jnp.asarray(optimal),
        observed=observed,
        fitted=observed.values * (1 + left),
        _moves=jax.vmap(push, 1, -1)(errors.factor),
        _error_dof=errors.error_dof,
        _test=tuple(errors[1:]) if test is None else test,
        _fits_nugget=problem.known_nugget is None,
        _settings=settings,
    )
