"""The plan of a window on an unbounded field, and the choice of its kernels' reach."""

from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.afbf import AngularModel
from jaxfields.models.base import DensityModel, Model, VariogramModel
from jaxfields.models.spectra.base import SpectrumModel
from jaxfields.models.spectra.folding import folding_for
from jaxfields.models.sums import Sum, has_density
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Truth, as_float, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.white_noise import Noise, key_words
from jaxfields.samplers.bands.fan import topothesy_shape
from jaxfields.samplers.base import Declined, Limits, Request, held
from jaxfields.samplers.error_estimate import ApproximatePlan
from jaxfields.samplers.family import Family
from jaxfields.samplers.textures.marginal import Marginal, lacks_marginal
from jaxfields.samplers.torus import check_on_grid, grid_steps
from jaxfields.samplers.unbounded.octaves import COUNT, Octaves
from jaxfields.samplers.unbounded.pyramid import WHITE, Filters, draw_window, lattice_normals, stream
from jaxfields.samplers.window import WindowOrigin

_REACHES = {1: (64, 512), 2: (24, 48, 96, 192), 3: (16, 24, 32)}  # from the first choice to the last resort
_LONGEST_PROBE, _PROBES = 2**12, {1: 64, 2: 512, 3: 128}


class WindowTables(NamedTuple):
    filters: Filters
    pinned: jax.Array
    mapping: tuple[Marginal, jax.Array] | None  # and the deviation of the white noise that comes before it


class UnboundedPlan(ApproximatePlan):
    method: ClassVar[str] = "octaves"
    gaussian: ClassVar[bool] = False  # its noise has no end, so no array can hold it
    domain: Grid
    octaves: Octaves

    @property
    def noise_pairs(self) -> int:
        return self.domain.size

    def details(self) -> str:
        return f"{COUNT} octaves with kernels of reach {self.octaves.reach}"

    def check(self, family: Family[Model]) -> None:
        _check_served(family.model)

    def prepare(self, model: Model) -> WindowTables:
        field, ndim = _gaussian_part(model), self.domain.ndim
        mapping = (Marginal.of(model, ndim), safe.sqrt(model.nugget)) if isinstance(model, Mapped) else None
        filters = Filters.of(self.octaves.kernels(field), self.domain.shape)
        return WindowTables(filters, jnp.logical_not(_has_variance(field, ndim)), mapping)

    def draw(self, prepared: WindowTables, noise: Noise) -> jax.Array:
        assert self.window is not None
        (start, valid, relative), words, shape = self.window, key_words(noise.key()), self.domain.shape
        if prepared.mapping is None:
            return nan_unless(valid, draw_window(prepared.filters, words, start, shape, prepared.pinned, relative))
        marginal, deviation = prepared.mapping
        field = draw_window(prepared.filters, words, start, shape, prepared.pinned, jnp.zeros((), bool))
        field = marginal.forward(field + deviation * lattice_normals(stream(words, WHITE), start, shape))
        return nan_unless(valid, field - jnp.where(relative, field[(0,) * field.ndim], 0))

    def check_lags(self, lags: np.ndarray) -> None:
        check_on_grid(self.domain, lags, wraps=True)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        steps, whole = grid_steps(self.domain, lags.reshape(-1, self.domain.ndim), wraps=True)
        found = self.octaves.variogram(cast(DensityModel, model), as_float(steps))
        return jnp.where(whole, found, jnp.nan).reshape(lags.shape[:-1])

    def error(self, model: Model, tolerance: float) -> float:
        return _largest_error(_gaussian_part(model), self.octaves, self.domain.spacing)

    def sensitive(self, model: Model) -> Limits:
        if self.tolerance is None:
            return {}
        return topothesy_shape(model) if isinstance(model, AngularModel) else held(model, "density")


def _gaussian_part(model: Model) -> DensityModel:
    return cast(DensityModel, model.field if isinstance(model, Mapped) else model)


def _has_variance(model: Model, ndim: int) -> Truth:
    if isinstance(model, Sum):
        return jnp.asarray([_has_variance(term, ndim) for term in model.models]).all()
    return model.has_variance(ndim) if isinstance(model, SpectrumModel) else model.is_stationary()


def _check_served(model: Model) -> None:
    if isinstance(model, Mapped) and (reason := lacks_marginal(model)):
        raise Declined(reason)
    if not has_density(_gaussian_part(model)):
        raise Declined("the model, or a term of it, has no spectral density")


@cached(most=64)
def _largest_error(model: DensityModel, octaves: Octaves, spacing: tuple[float, ...]) -> float:
    """At lags of all lengths and directions. They are the same for every window, and so is the choice of kernels."""
    random, count = np.random.default_rng(0), _PROBES[octaves.ndim]
    ways = random.normal(size=(count, octaves.ndim))
    ways[: count // 4] = np.eye(octaves.ndim)[np.arange(count // 4) % octaves.ndim]
    lengths = _LONGEST_PROBE ** random.random((count, 1)) ** 1.5
    steps = np.round(ways / np.abs(ways).max(1, keepdims=True) * lengths)
    return float(_errors(model, octaves, as_float(steps), as_float(steps * spacing)))


@jit
def _errors(model: DensityModel, octaves: Octaves, steps: jax.Array, lags: jax.Array) -> jax.Array:
    return jnp.abs(octaves.variogram(model, steps) / model.variogram_at(lags) - 1).max()


def build(family: Family[Model], grid: Grid, request: Request) -> UnboundedPlan:
    _check_served(family.model)
    window = WindowOrigin.at(grid, grid.origin)
    folding = folding_for(grid.spacing, _gaussian_part(family.model).quadrature_hints().smooth)
    for reach in _REACHES[grid.ndim]:
        plan = UnboundedPlan(grid, Octaves(folding, reach), window=window)
        if request.tolerance is None or (error := plan.error_over(family, request.tolerance)) <= request.tolerance:
            return plan
    raise Declined(
        f"its variogram error is {error:.2g}, as the density has too sharp a feature; pass a larger tolerance"
    )
