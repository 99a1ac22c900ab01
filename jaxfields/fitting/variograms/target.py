"""All that a fit needs of an empirical variogram, in arrays whose shapes do not depend on the data's.

So one compiled fit serves images of every size and spacing. For concrete data it is prepared on the host.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.analysis.variograms.gaussian_errors import Window, relative_covariance
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.weights import optimal_whitening, robust_weights, robust_whitening, usable_lags
from jaxfields.fitting.minimise import Optimiser, Solution, minimise
from jaxfields.fitting.parametrisation import Parametrisation
from jaxfields.fitting.start import Candidates, candidates
from jaxfields.models.base import Model, VariogramModel
from jaxfields.numerics.arrays import Array, matmul, namespace, to_device, to_host
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete

# Deviations are padded with zeros to a multiple of this, which holds those of any one image.
_WINDOWS = 512
# Forward differentiation costs a pass for each parameter; past this many, a backward pass for each lag is faster.
_FEW_PARAMETERS = 12


class Members(NamedTuple):
    """How the members of a complete stack differ."""

    deviations: jax.Array  # (n, any): D Dᵀ estimates the covariance of the relative values from them alone
    dof: jax.Array


class Target(NamedTuple):
    nodes: jax.Array  # (n, k, d) and
    node_weights: jax.Array  # (k,): as `EmpiricalVariogram.nodes`
    values: jax.Array  # (n,), positive even where a lag is not used
    log_length: jax.Array
    log_gain: jax.Array
    weights: jax.Array  # (n,), the robust ones; 0 where a lag is not used
    robust: jax.Array  # (n, n), their whitening
    patterns: jax.Array  # (n, any), of the misfits to test for
    deviations: Array | None  # (n, any): D Dᵀ is the covariance of the relative values
    error_dof: Array | None
    members: "Members | None"
    complete: jax.Array  # whether the Gaussian covariance of one grid's values applies
    window: Window | None

    def ratios(self, model: Model, nugget: jax.typing.ArrayLike = 0.0) -> jax.Array:
        """The predicted over the observed values."""
        assert isinstance(model, VariogramModel)
        return ((model.variogram_at(self.nodes) + nugget) * self.node_weights).sum(-1) / self.values

    def linearise(self, parametrisation: Parametrisation, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`ratios` and their Jacobian. A gradient for each lag costs no more than one for their sum."""

        def at_lag(vector: jax.Array, nodes: jax.Array, value: jax.Array) -> jax.Array:
            return self._replace(nodes=nodes, values=value).ratios(*parametrisation.decode(vector))

        return jax.vmap(jax.value_and_grad(at_lag), (None, 0, 0))(vector, self.nodes, self.values)

    def candidates(
        self, model: VariogramModel, free: tuple[bool, ...], nugget: jax.Array | None
    ) -> tuple[Parametrisation, Candidates]:
        """The model's parametrisation for these data, and where a fit might start."""
        parametrisation = Parametrisation.of(model, free, nugget, self.log_length, self.log_gain)
        # Beyond twice the longest lag, the data hardly tell one length from another.
        return parametrisation, candidates(parametrisation, 2 * jnp.abs(self.nodes).max() * jnp.exp(-self.log_length))

    def score(self, candidate: Model) -> tuple[jax.Array, jax.Array]:
        """For `Candidates.best`."""
        wanted, ratios = self.robust.sum(axis=1), self.ratios(candidate)
        size = jnp.where(self.weights > 0, ratios, 0).max()
        predicted = matmul(self.robust, ratios / size)
        # The gain of least squares, kept positive for its logarithm.
        gain = jnp.maximum((predicted * wanted).sum() / (predicted**2).sum(), 1e-3)
        return jnp.sum((gain * predicted - wanted) ** 2), jnp.log(gain / size) / 2

    def choose(self, among: Candidates) -> jax.Array:
        """The vector to start from."""
        return among.best(jax.lax.stop_gradient(self).score)

    def solve(
        self, parametrisation: Parametrisation, start: jax.Array, whitening: jax.Array, optimiser: Optimiser
    ) -> Solution:
        """Minimise ``‖whitening · (ratios − 1)‖²``. The solution's ``predicted`` are the ratios."""
        return minimise(
            lambda ratios: matmul(whitening, ratios - 1),
            start,
            optimiser,
            predict=lambda vector: self.ratios(*parametrisation.decode(vector)),
            linearise=functools.partial(self.linearise, parametrisation) if len(start) > _FEW_PARAMETERS else None,
        )

    def whitening_at(self, model: Model, nugget: jax.Array, ratios: jax.Array) -> jax.Array:
        """The optimal whitening, if this model, whose `ratios` are given, were the truth."""
        assert self.window is not None
        assert isinstance(model, VariogramModel)
        covariance = relative_covariance(self.window, lambda lags: model.variogram_at(lags) + nugget)
        return optimal_whitening(covariance * ratios[:, None] * ratios[None, :], self.robust)

    def fitted(self, ratios: jax.Array) -> jax.Array:
        """The fit's values, with the part of the residuals that a tilt explains; NaN where a lag is not used."""
        used = self.weights > 0
        left = matmul(self.robust, ratios - 1) / jnp.where(used, self.weights, 1)
        return jnp.where(used, self.values * (1 + left), jnp.nan)


def as_target(observed: EmpiricalVariogram, ignore_tilt: bool, gaussian: bool) -> Target:
    """``gaussian`` says whether the fit may need the Gaussian covariance of the values."""
    if is_concrete(observed):
        target = jax.tree.map(to_device, _prepare(to_host(observed), ignore_tilt))
    else:
        target = _prepare_traced(observed, ignore_tilt)
    return target._replace(window=observed.layout.window() if gaussian and observed.layout else None)


def _prepare(observed: EmpiricalVariogram, ignore_tilt: bool) -> Target:
    xp, usable = namespace(observed), usable_lags(observed)
    level = xp.where(usable, observed.values, xp.inf).min()
    deviations = error_dof = members = None
    if observed.blocks is not None:
        deviations, error_dof = observed.blocks.deviations(), observed.blocks.degrees_of_freedom()
        deviations = _padded(deviations)
        if observed.blocks.members is not None:
            sums, counts = observed.blocks.members[:, 0], observed.blocks.members[:, 1]
            size = sums.shape[1]
            spread = (sums - counts) / counts.sum(1, keepdims=True).clip(1)  # the sums are relative to the mean
            members = Members(_padded(spread * (size / (size - 1)) ** 0.5), xp.asarray(size - 1.0))
    return Target(
        *observed.nodes(),
        values=xp.where(usable, observed.values, level),
        log_length=xp.log(observed.unit_length()),
        log_gain=xp.log(level) / 2,
        weights=robust_weights(observed),
        robust=robust_whitening(observed, ignore_tilt),
        patterns=_patterns(observed),
        deviations=deviations,
        error_dof=error_dof,
        members=members,
        complete=xp.asarray(observed.is_complete()),
        window=None,
    )


_prepare_traced = jit(_prepare, static_argnums=1)


def _padded(deviations: Array) -> jax.Array:
    return namespace(deviations).pad(deviations, [(0, 0), (0, -deviations.shape[1] % _WINDOWS)])


def _patterns(observed: EmpiricalVariogram) -> jax.Array:
    """Curvature in the log-log plot, and dependence on direction."""
    xp, lags = namespace(observed), observed.lags / observed.unit_length()
    length = xp.linalg.norm(lags, axis=1)
    scale, units = xp.log(length), lags / length[:, None]
    patterns = [scale**0, scale, scale**2, scale**3]
    for i in range(1, lags.shape[1]):
        patterns += [units[:, i] ** 2, (units[:, i] * units[:, 0]) ** 2, *(units[:, i] * units[:, j] for j in range(i))]
    return xp.stack(patterns, axis=1)
