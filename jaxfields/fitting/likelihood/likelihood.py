"""The data, summarised once, as a function from a model to its restricted log-likelihood."""

import math
from collections.abc import Callable
from typing import Annotated, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxfields.analysis.data import Data, DataLike, Spacing, host_data, host_or_traced
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.domains import Domain, Grid, Points, points_at, typical_step
from jaxfields.fitting.likelihood.exact import Exact
from jaxfields.fitting.likelihood.patterns import check_pattern_count
from jaxfields.fitting.likelihood.readings import Derivatives, Readings, Restricted, box_of, monomials
from jaxfields.fitting.likelihood.vecchia import Vecchia
from jaxfields.models.base import Model, check_model, refusing_nan
from jaxfields.numerics.arrays import Array, ArrayLike, namespace, nan_unless, to_device, to_host
from jaxfields.numerics.checks import NON_NEGATIVE, as_count, as_parameter, check_size
from jaxfields.numerics.display import Printable
from jaxfields.numerics.double import Wide, in_float64, scalar_in_float64
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.missing import unwrap
from jaxfields.numerics.notices import Notice, Refusal
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete, is_given, numpy_promotion
from jaxfields.numerics.trees import replace
from jaxfields.samplers.dense import MAX_DENSE

MAX_VALUES = 2**24  # their order and their indices then take about a gigabyte
MAX_NEIGHBOURS = 256
MAX_DEGREE = 4
MAX_LOCAL_WORK = 2**28  # pairs of neighbours, for a model with no variogram: minutes for the slowest of them
# By dimension. docs/methods/likelihood.md has what they lose.
NEIGHBOURS = {1: 16, 2: 24, 3: 32}
_EXACT_UP_TO = 600  # sites, at which a gradient costs a few times that of the approximation
_EXACT_REFERENCE = 2500  # sites, up to which `divergence` affords the exact law


class Likelihood(Printable):
    """What `likelihood` returns: a pytree that is called with a model.

    Attributes:
        size: how many values are known.
        neighbours: from how many earlier values each is predicted; ``None`` if the likelihood is exact.
    """

    _readings: Readings
    _scheme: Exact | Vecchia
    _known: jax.Array  # (groups, sites)
    _constant: Wide  # of the deviance, which makes the contrasts orthonormal
    _log_step: jax.Array  # of the distance between neighbouring sites
    _log_roughness: jax.Array  # of the typical difference between their values
    size: int = eqx.field(static=True)
    neighbours: int | None = eqx.field(static=True)

    @numpy_promotion()
    def __call__(self, model: Model, nugget: ArrayLike = 0.0, *, baseline: ArrayLike = 0.0) -> Float[jax.Array, ""]:
        """The log-likelihood of a model with white noise of variance ``nugget``, less ``baseline``.

        It is computed in float64 and then rounded. For a million values float32 rounds it to about 0.1, so give a
        sampler a ``baseline`` near the maximum, which is subtracted first. Traced parameters out of range give NaN.
        """
        model = self.checked(model)
        variance = as_parameter("nugget", nugget)
        NON_NEGATIVE.check("nugget", variance)
        value = _value(self, model, variance, Wide.of(as_parameter("baseline", baseline)))
        if is_given(model, variance, self) and np.isnan(refusing_nan(model, value)):
            cause = "this model's covariance is not positive definite at these sites, to the precision that it has"
            raise Refusal("impossible-values", cause, "give a nugget")
        return value

    def divergence(self, model: Model, nugget: ArrayLike = 0.0) -> float:
        """How near the approximation is: its Kullback–Leibler divergence from the model's exact law, for each value.

        That is the mean shortfall of the log-likelihood on data from this model. Below 0.01, standard errors are within
        a few percent of the exact likelihood's. Past 2,500 sites, twice the neighbours stand for the exact law.
        """
        if self.neighbours is None:
            return 0.0
        if not is_concrete(self, model, nugget):
            raise TypeError("divergence finds more neighbours on the host, so it cannot be traced")
        known, readings = np.asarray(self._known), self._readings
        sites = int(known.any(0).sum())
        more = sites if sites <= _EXACT_REFERENCE else min(2 * self.neighbours, MAX_NEIGHBOURS)
        values = np.asarray(to_host(readings.values).joined())
        finer = replace(self, _scheme=_scheme(self._domain(), known, more, values, readings.degree))
        model, variance = self.checked(model), as_parameter("nugget", nugget)
        ours, theirs = (to_host(_log_determinant(each, model, variance)).joined() for each in (self, finer))
        return float(ours - theirs) / 2 / self.size

    def _domain(self) -> Domain:
        readings = self._readings
        return readings.grid or Points(to_host(cast(Wide, readings.points)).joined())

    @hook
    def checked(self, model: Model) -> Model:
        """The model, if these data can come from it, with any maps placed on their grid."""
        check_model(model)
        if not model.is_gaussian():
            raise TypeError(f"model must be Gaussian to have this likelihood, and this {type(model).__name__} is not")
        ndim, grid = self._readings.box.high.shape[-1], self._readings.grid
        if self._readings.box.high.ndim != 2:
            raise Refusal("batch", "this Likelihood is a batch", "use it under jax.vmap")
        if model.ndim not in (None, ndim):
            raise ValueError(f"this {type(model).__name__} lives in {model.ndim}-D; the data are in {ndim}-D")
        model.check_dimension(ndim)
        if model.has_variogram():
            return model
        if isinstance(self._scheme, Vecchia):
            work = len(self._scheme.targets) * self._scheme.offsets.shape[1] ** 2
            what = "for a model with no variogram, the number of sites × neighbours²"
            check_size(what, work, MAX_LOCAL_WORK, "use fewer neighbours, or a part of the data")
        if grid is not None or is_concrete(self._readings.points):
            model.check_on(self._domain())
        return model if grid is None else model.placed_on(grid)

    @hook
    def restricted(self, model: Model, nugget: jax.Array) -> Restricted:
        """Call it within `in_float64`, as `derivatives` too."""
        restricted = self._scheme.sums(self._readings, model, nugget).restricted(self._readings.log_unit())
        return restricted._replace(log_determinant=restricted.log_determinant + self._constant.joined())

    @hook
    def derivatives(self, decode: Callable[[jax.Array], tuple[Model, jax.Array]], vector: jax.Array) -> Derivatives:
        found = self._scheme.derivatives(self._readings, decode, vector)
        log_determinant = found.restricted.log_determinant + self._constant.joined()
        return found._replace(restricted=found.restricted._replace(log_determinant=log_determinant))

    @hook
    def units(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The logs of a step and of a difference across it, and the data's width in steps."""
        return self._log_step, self._log_roughness, 2 * self._readings.box.high[1].max() * jnp.exp(-self._log_step)

    @hook
    def dimension(self) -> int:
        return self._readings.box.high.shape[-1]

    @hook
    def unit_length(self) -> jax.Array:
        return jnp.exp(self._log_step)

    @hook
    def describe_fit(self, optimal: bool) -> str:
        how = (
            "their exact likelihood"
            if self.neighbours is None
            else f"their likelihood with {self.neighbours} neighbours"
        )
        return f"{self.size:,} values by {how}"

    @hook
    def fit_notices(self, fitted: np.ndarray, nugget: float, rejected: bool) -> list[Notice]:
        if not rejected:
            return []
        worst = fitted[np.nanargmax(np.abs(np.log(fitted)))]
        text = (
            f"The model does not describe these data: at one scale they vary {worst:.2f} times as much as it predicts. "
            "The errors assume that it does. Try a nugget, a blur or a richer model."
        )
        return [Notice("misfit", text)]

    def __repr__(self) -> str:
        how = "exact" if self.neighbours is None else f"with {self.neighbours} neighbours"
        return f"<Likelihood of {self.size:,} values, {how}>"


def _half_deviance(model: Model, nugget: jax.Array, likelihood: Likelihood, baseline: Wide) -> jax.Array:
    return likelihood.restricted(model, nugget).deviance() / 2 + baseline.joined()


@jit
def _value(likelihood: Likelihood, model: Model, nugget: jax.Array, baseline: Wide) -> jax.Array:
    return nan_unless(
        model.is_valid() & (nugget >= 0), -scalar_in_float64(_half_deviance, model, nugget, likelihood, baseline)
    )


@jit
def _log_determinant(likelihood: Likelihood, model: Model, nugget: jax.Array) -> Wide:
    return in_float64(lambda *args: Wide.split(Likelihood.restricted(*args).log_determinant), likelihood, model, nugget)


@numpy_promotion()
def likelihood(
    data: DataLike,
    spacing: Spacing | None = None,
    points: 'Annotated[ArrayLike, "n d"] | None' = None,
    *,
    ndim: int | None = None,
    origin: Spacing = 0.0,
    trend: int = 0,
    neighbours: int | None = None,
) -> Likelihood:
    """Summarise data once, as a function that gives the log-likelihood of any Gaussian model.

        log L = −½ Σ_i [log 2πσ_i² + (x_i − x̂_i)² / σ_i²] + a constant

    The values are ordered from coarse to fine. x̂_i is the ordinary kriging of each from its nearest earlier neighbours,
    and σ_i² is its variance. That is Vecchia's approximation to the restricted likelihood, which is the density of the
    orthonormal contrasts, so the data's level plays no part. On up to 600 sites it is exact. On a grid with few holes,
    its cost for a model with a variogram hardly depends on the grid's size. docs/methods/likelihood.md has the rest.

    The result is a pytree. Call it as ``likelihood(model, nugget=0.0)`` under ``jit``, ``grad``, ``hessian`` or
    ``vmap``, or give it to `fit`. Its method ``divergence`` says how near the approximation is.

    Args:
        data: a series, image or volume, or values ``(n,)`` at ``points``. Leading axes are a stack of independent
            fields. NaN or a mask marks a hole. Traced data can have no holes, and cost a pass at each call.
        spacing: of a grid: a number, or one for each axis. By default the data's own, or 1.
        points: ``(n, d)``, all different.
        ndim: how many of a grid's last axes are space.
        origin: of a grid. It matters only to a model with no variogram.
        trend: the degree of an unknown polynomial in each field, which is set aside: 1 for a plane, and up to 4.
        neighbours: how many predict each value, up to 256: by default 16 in 1-D, 24 in 2-D and 32 in 3-D. As many as
            there are sites give the exact likelihood, on up to 5,000.

    >>> import jaxfields as jf
    >>> walk = jf.likelihood(np.random.default_rng(0).normal(size=1000).cumsum())
    >>> walk, bool(walk(jf.FBF(0.5)) > walk(jf.FBF(0.6)))
    (<Likelihood of 1,000 values, with 16 neighbours>, True)
    """
    degree = as_count("trend", trend, least=0)
    check_size("trend", degree, MAX_DEGREE)
    points = getattr(data, "points", None) if points is None else points
    check_size(
        "the number of values",
        math.prod(np.shape(cast(np.ndarray, data if hasattr(data, "dims") else unwrap(data)))),
        MAX_VALUES,
        "use a part",
    )
    domain, checked = _on_grid(data, spacing, ndim, origin) if points is None else _at_points(data, points, spacing)
    stack = checked.values.reshape(-1, domain.size)
    known = ~np.isnan(stack) if isinstance(stack, np.ndarray) else np.ones(stack.shape, bool)
    if not known.any(1).all():
        stack, known = stack[known.any(1)], known[known.any(1)]
    size = int(known.sum())
    log_roughness = _log_roughness(domain, stack) + namespace(checked.gain).log(checked.gain)
    known = known[:1] if (known == known[0]).all() else known
    values = stack.T if len(known) == 1 else stack.reshape(-1, 1)
    sites = int(known.any(0).sum())
    if neighbours is None:
        neighbours = sites if sites <= _EXACT_UP_TO else NEIGHBOURS[domain.ndim]
    neighbours = as_count("neighbours", neighbours)
    _check_work(domain, known, neighbours)
    values, log_volume = _detrended(domain, known, values, degree, checked.precision)
    scheme = _scheme(domain, known, neighbours, values if isinstance(values, np.ndarray) else None, degree)
    grid = domain if isinstance(domain, Grid) else None
    places = None if grid else Wide.of(domain.points().reshape(-1, domain.ndim))
    gain = Wide.of(namespace(checked.gain).asarray(checked.gain))
    readings = Readings(Wide.of(values), gain, places, Wide.of(box_of(domain)), grid, len(known), degree)
    constant = Wide.of(np.array(-values.shape[1] * log_volume))
    logs = Wide.of(np.log(typical_step(domain))).high, Wide.of(log_roughness).high
    return Likelihood(
        readings, scheme, to_device(known), constant, *logs, size, None if isinstance(scheme, Exact) else neighbours
    )


def _on_grid(data: DataLike, spacing: Spacing | None, ndim: int | None, origin: Spacing) -> tuple[Domain, Data]:
    checked = host_data(data, spacing, ndim) if is_concrete(data) else host_or_traced(data, spacing, ndim)
    if ndim is None:
        warn_if_stack(checked, spacing)
    return Grid(checked.shape, checked.spacing, np.asarray(origin).tolist()), checked


def _at_points(data: DataLike, points: ArrayLike, spacing: Spacing | None) -> tuple[Domain, Data]:
    if spacing is not None:
        raise TypeError("give spacing for a grid, or points, and not both")
    domain, values = Points(points), unwrap(data)
    if len(domain.shape) != 1 or np.shape(values)[-1:] != domain.shape:
        raise ValueError(
            f"points must have shape (n, d) for data (..., n); got {np.shape(points)} and {np.shape(values)}"
        )
    checked = host_data(values, ndim=1) if is_concrete(values) else host_or_traced(values, ndim=1)
    used = ~np.isnan(checked.values).reshape(-1, domain.size).all(0) if is_concrete(values) else slice(None)
    distinct, counts = np.unique(domain.points()[used], axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"points must all differ, and {distinct[counts.argmax()]} is repeated; average the values there"
        )
    return domain, checked


def _check_work(domain: Domain, known: np.ndarray, neighbours: int) -> None:
    sites = int(known.any(0).sum())
    if neighbours >= sites - 1:
        check_size("the number of sites of an exact likelihood", sites, MAX_DENSE, "use fewer neighbours")
        return
    check_size(
        "neighbours", neighbours, MAX_NEIGHBOURS, f"or give {sites:,} for the exact likelihood" * (sites <= MAX_DENSE)
    )


def _scheme(
    domain: Domain, known: np.ndarray, neighbours: int, values: np.ndarray | None, degree: int
) -> Exact | Vecchia:
    if neighbours >= known.any(0).sum() - 1:
        return Exact.of(domain, known)
    if not isinstance(domain, Grid):
        check_pattern_count(int(known.sum()), neighbours)
    return Vecchia.of(domain, known, neighbours, values, degree)


def _detrended(domain: Domain, known: np.ndarray, values: Array, degree: int, precision: float) -> tuple[Array, float]:
    """The values with 0 in the holes and less their least-squares trend, and the log determinant of its normal matrix.

    The likelihood ignores any trend, so taking one off changes only the rounding.
    """
    terms = math.comb(domain.ndim + degree, degree)
    if known.sum(1).min() <= terms + 1:
        what = f"a trend of degree {degree}" if degree else "its level"
        raise ValueError(
            f"each field needs at least {terms + 2} values, to set {what} aside; one has {known.sum(1).min()}"
        )
    values = np.nan_to_num(values) if isinstance(values, np.ndarray) else values
    if not degree:
        return values, float(np.log(known.sum(1)).sum())
    centre, half = box_of(domain)
    log_volume = 0.0
    for group, mask in enumerate(known):
        sites = np.flatnonzero(mask)
        basis, triangle = np.linalg.qr(monomials((points_at(domain, sites) - centre) / half, degree, lowest=0))
        sizes = np.abs(np.diagonal(triangle))
        if sizes.min() < 1e-8 * sizes.max():
            raise ValueError(f"these sites do not determine a trend of degree {degree}; do they lie on too few lines?")
        log_volume += 2 * np.log(sizes).sum()
        if isinstance(values, np.ndarray):
            rows = group * domain.size + sites
            values[rows] -= basis @ (basis.T @ values[rows])
    if isinstance(values, np.ndarray) and np.abs(values).max() <= precision + 1e-13:
        raise ValueError(
            f"data is a polynomial of degree {degree}, to within rounding, so it has no roughness to measure"
        )
    return values, log_volume


def _log_roughness(domain: Domain, stack: Array) -> Array:
    """The log of about the rms difference between neighbours. It only sets the unit in which a fit searches."""
    xp = namespace(stack)
    if isinstance(domain, Grid):
        fields = stack.reshape(-1, *domain.shape)
        squares = xp.concatenate([xp.diff(fields, axis=1 + axis).ravel()[: 2**16] for axis in range(domain.ndim)]) ** 2
    else:
        points = domain.points()
        nearest = np.asarray(scipy.spatial.KDTree(points, balanced_tree=False).query(points[:2048], [2])[1])[:, 0]
        squares = (stack[:, nearest] - stack[:, :2048]) ** 2
    total, count = xp.nansum(squares), (~xp.isnan(squares)).sum()
    return xp.log(xp.where(total > 0, total / xp.maximum(count, 1), 1.0)) / 2
