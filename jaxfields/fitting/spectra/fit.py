"""Fitting a model to a power spectrum, by the debiased Whittle likelihood of its cells."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.spectra.cells import Cells
from jaxfields.analysis.spectra.power import PowerSpectrum
from jaxfields.fitting.errors import Errors, FitTest, inverse_root
from jaxfields.fitting.minimise import Optimiser, minimise
from jaxfields.fitting.parametrisation import Parametrisation, count_free, free_leaves
from jaxfields.fitting.result import FitResult, conclude
from jaxfields.fitting.start import best_start, unit_free_family
from jaxfields.models.base import DensityModel, Model, VariogramModel, check_model
from jaxfields.models.spectra.folding import Folding, folded_density, folding_for
from jaxfields.models.stationary import Stationary
from jaxfields.numerics.arrays import Array, Numbers, as_float, matmul, namespace
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.trees import replace

_TABLE = {1: 128, 2: 1024, 3: 1024}  # cells are padded to a multiple of this, so that a new shape compiles nothing
_CELL_WIDTH = 0.3  # relative to its frequency, or in radians per step if that is less


def check_density(model: Model, ndim: int) -> None:
    check_model(model, DensityModel)
    if isinstance(model, Stationary):
        raise TypeError("the density of your own covariance is too rough in its tail for this; fit its variogram")
    if model.ndim not in (None, ndim):
        raise ValueError(f"this {type(model).__name__} lives in {model.ndim}-D; the data are in {ndim}-D")
    model.check_dimension(ndim)


def checked_cells(model: Model, observed: PowerSpectrum) -> tuple[Cells, Folding]:
    cells, spacing = observed.table()
    if cells.values.ndim != 1:
        raise ValueError("observed holds a batch of spectra; fit them with jax.vmap")
    check_density(model, len(spacing))
    assert isinstance(model, DensityModel)
    return cells, folding_for(spacing, model.quadrature_hints().smooth)


def fit_spectrum(
    model: VariogramModel,
    observed: PowerSpectrum,
    fixed: Sequence[str],
    known_nugget: jax.Array | None,
    optimiser: Optimiser,
) -> FitResult:
    """`fit`, for a power spectrum."""
    cells, folding = checked_cells(model, observed)
    count = len(cells.values)
    model = unit_free_family(model, fixed)
    free = free_leaves(model, fixed)
    if not 0 < (parameters := count_free(model, free, known_nugget)) <= count:
        raise ValueError(f"the fit needs from 1 to {count} free parameters, one per cell; got {parameters}")
    result = _fit(model, _padded(cells, _TABLE[len(folding.ratios)]), folding, known_nugget, free, optimiser)
    xp = namespace(cells.values)
    return replace(result, fitted=observed.physical(xp.asarray(result.fitted)[:count])).about(observed)


def _padded(cells: Cells, multiple: int) -> Cells:
    def pad(array: Array, mode: str) -> Array:
        widths = [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1)
        return namespace(array).pad(array, widths, mode=mode)

    arrays = {name: pad(getattr(cells, name), "edge") for name in ("values", "own", "background", "excess", "nodes")}
    return cells._replace(weights=pad(cells.weights, "constant"), **arrays)


class SpectrumTarget(NamedTuple):
    """All that a fit needs of a power spectrum."""

    cells: Cells
    folding: Folding
    weights: jax.Array  # 0 for the cells that are not used

    @classmethod
    def of(cls, model: DensityModel, cells: Cells, folding: Folding, fits_noise: bool) -> Self:
        still, start = jax.lax.stop_gradient((cells, model))
        return cls(cells, folding, _resolved(start, still, folding, fits_noise) * still.weights)

    def densities(self, model: Model, nugget: Numbers = 0.0) -> jax.Array:
        assert isinstance(model, DensityModel)
        cells = self.cells
        count, points, ndim = cells.nodes.shape
        white = jnp.exp(-cells.log_variance / 2) / (2 * math.pi) ** (ndim / 2)
        found = folded_density(model, self.folding, cells.nodes.reshape(-1, ndim), 0.0, cells.log_variance)
        return found.reshape(count, points).mean(1) + nugget * white * white

    def residuals(self, densities: jax.Array) -> jax.Array:
        return jnp.sqrt(self.weights) * self.cells.deviance(densities)

    def units(self) -> tuple[Array, jax.Array, float]:
        """The logs of a step and of a typical size of the values, and the longest length to start from, in steps."""
        cells, weights = jax.lax.stop_gradient(self.cells), self.weights
        log_finest = matmul(weights, jnp.log(cells.values + 1e-35)) / weights.sum()
        return (
            self.folding.log_unit,
            (log_finest + cells.nodes.shape[-1] * math.log(2 * math.pi) + cells.log_variance) / 2,
            1024.0,
        )

    def score(self, start: Model) -> tuple[jax.Array, jax.Array]:
        """For `Candidates.best`."""
        # Every cell has about the same say here, so that a start is judged on all scales and not just the finest.
        even = jnp.minimum(self.weights, 10)
        logs = jnp.log(self.cells.values + 1e-35) - jnp.log(self.densities(start) + 1e-35)
        gain = matmul(even, logs) / even.sum()
        return matmul(even, jnp.abs(logs - gain)), gain / 2


@functools.partial(jit, static_argnames=("free", "optimiser"))
def _fit(
    model: DensityModel,
    cells: Cells,
    folding: Folding,
    known_nugget: jax.Array | None,
    free: tuple[bool, ...],
    optimiser: Optimiser,
) -> FitResult:
    target = SpectrumTarget.of(model, cells, folding, known_nugget is None)
    log_length, log_gain, longest = target.units()
    parametrisation = Parametrisation.of(model, free, known_nugget, log_length, log_gain)

    def predict(vector: jax.Array) -> jax.Array:
        return target.densities(*parametrisation.decode(vector))

    start = best_start(parametrisation, jax.lax.stop_gradient(target).score, longest)
    solution = minimise(target.residuals, start, optimiser, predict=predict)
    fitted = cells.own * solution.predicted + cells.background
    errors = spectrum_errors(
        *jax.lax.stop_gradient((solution.residuals, solution.jacobian, target.weights, cells.excess))
    )
    return conclude(parametrisation, solution, errors, None, fitted)


def _resolved(model: DensityModel, cells: Cells, folding: Folding, fits_noise: bool) -> jax.Array:
    """False for cells that a cut-off or a jump runs through, since a few nodes cannot average those."""
    if model.quadrature_hints().smooth:
        return jnp.ones(len(cells.values), bool)
    inverse, nodes = jnp.exp(-folding.log_unit), cells.nodes / folding.ratios
    widths = _CELL_WIDTH * jnp.minimum(jnp.linalg.norm(nodes, axis=-1), 1) * inverse
    sharp, soft = (model.log_density_at(inverse * nodes, width) for width in (0.0, widths))
    return ((jnp.abs(sharp - soft) < 1e-3) | (fits_noise & (sharp == soft))).all(1) | _is_aliased(sharp, soft, model)


def _is_aliased(sharp: jax.Array, soft: jax.Array, model: DensityModel) -> jax.Array:
    """Outside a cone there is no density, but there are aliases; beyond a cut-off there is neither."""
    return (sharp == soft).all(1) & (getattr(model, "cut_off", None) is None)


def spectrum_errors(residuals: jax.Array, jacobian: jax.Array, weights: Array, excess: Array) -> Errors:
    root, basis = inverse_root(jacobian)
    extra = jnp.sqrt(weights)[:, None] * excess
    through = matmul(basis.T, extra)
    # Residuals have the covariance I + E Eᵀ, where E is what the fit leaves of the excess.
    left = extra - matmul(basis, through)
    seen = matmul(residuals, left)
    statistic = matmul(residuals, residuals) - matmul(seen, solve(jnp.eye(len(seen)) + matmul(left.T, left), seen))
    # The deviance of a mean of n exponentials averages 1 + 1 / 6n.
    dof = jnp.where(weights > 0, 1 + 1 / (6 * jnp.maximum(weights, 1)), 0).sum() - jacobian.shape[1]
    widening = jnp.sqrt(jnp.maximum(statistic / jnp.maximum(dof, 1), 1))
    factor = jnp.concatenate([root * widening, matmul(root, through)], axis=1)
    return Errors(factor, as_float(np.inf), FitTest(statistic, dof, as_float(np.inf)))
