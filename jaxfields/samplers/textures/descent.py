"""Draws of a texture: a Gaussian field on a torus, moved by L-BFGS until it has the statistics."""

import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.textures.distributions import Distribution
from jaxfields.models.textures.texture import Scattering, Texture
from jaxfields.numerics.arrays import Array
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.fourier import fast_even_size, torus_field
from jaxfields.numerics.programs import control
from jaxfields.numerics.scattering.covariances import frequencies, scattering, wavelets
from jaxfields.numerics.scattering.increments import increment_statistics
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request
from jaxfields.samplers.family import Family
from jaxfields.samplers.spectral import periodic
from jaxfields.samplers.spectral.periodic import PeriodicPlan
from jaxfields.samplers.textures.ranks import Histogram, with_histogram
from jaxfields.samplers.textures.trends import plane, rises_of
from jaxfields.samplers.torus import describe_torus

if TYPE_CHECKING:
    import optax

MAX_POINTS = 2**24  # the descent holds some hundred arrays of the draw's size
STEPS = 50  # a trade of time against likeness; `benchmarks.textures` scores it
_MEMORY = 8  # of past steps, each of which takes two arrays of the draw's size
# The weights of the misfit's terms, beside the scattering statistics' 1. They were set on measured images.
_INCREMENTS = 10.0
_HISTOGRAM = 30.0
_COARSER = 0.7  # for each octave, since coarser covariances are measured less well
_SLACK = 1.1  # a step may raise the misfit by this factor: it still teaches the curvature, and its gradient is paid for


class Goal(NamedTuple):
    """What all draws share. The Gaussian model is left out, so that models of any form share compiled code."""

    statistics: Scattering
    distribution: Distribution
    histogram: Histogram
    tilt: Array | None
    amplitudes: jax.Array  # of the Gaussian start, in the histogram's standard deviations
    reach: jax.Array  # how far a unit step moves each Fourier coefficient


class Search(NamedTuple):
    """The last place that was accepted, and the step to try next."""

    start: jax.Array
    place: jax.Array
    misfit: jax.Array
    step: jax.Array
    memory: "optax.OptState"


class DescentPlan(Plan):
    method: ClassVar[str] = "descent"
    gaussian: ClassVar[bool] = False
    has_many_loops: ClassVar[bool] = True
    domain: Grid
    inner: PeriodicPlan
    filters: list[jax.Array]
    periodic: bool = eqx.field(static=True)

    @property
    def octaves(self) -> int:
        return len(self.filters)

    @property
    def _torus(self) -> tuple[int, ...]:
        return self.inner.domain.shape

    @property
    def noise_pairs(self) -> int:
        return self.inner.noise_pairs

    def details(self) -> str:
        return f"{STEPS} steps over {self.octaves} octaves, on a {describe_torus(self._torus)} torus"

    @property
    def is_periodic(self) -> bool:
        return self.periodic

    def check(self, family: Family[Texture]) -> None:
        model = family.model
        _check_spacing(model, self.domain)
        if model.statistics.octaves < self.octaves:
            raise ValueError(f"this plan is for {self.octaves} octaves; got {model.statistics.octaves}")
        self.inner.check(family.map(lambda member: member.field))

    def prepare(self, model: Texture) -> Goal:
        histogram, size = Histogram.of(model.distribution, self.domain.size), math.prod(self._torus)
        amplitudes = jnp.hypot(self.inner.prepare(model.field), jnp.sqrt(model.nugget / size)) / histogram.deviation
        radii = jnp.sqrt(sum(along**2 for along in frequencies(self._torus)))
        amplitudes = jnp.where(radii > 0, amplitudes, 0)
        # Steps are shaped by the spectrum, leaning to short waves, so that all octaves settle at a like pace.
        reach = amplitudes * size**0.5 * (radii + 2 * math.pi / min(self._torus)) ** (len(self._torus) / 4)
        tilt = None if self.periodic else model.tilt
        return Goal(model.statistics, model.distribution, histogram, tilt, amplitudes, reach)

    def draw(self, prepared: Goal, noise: Noise) -> jax.Array:
        return self.finish(prepared, self.advance(prepared, self.begin(prepared, noise), STEPS))

    def begin(self, goal: Goal, noise: Noise) -> Search:
        start = jnp.fft.rfftn(torus_field(goal.amplitudes, noise, 0, self._torus), norm="forward")
        place = jnp.zeros((2, *start.shape))
        return Search(start, place, jnp.asarray(jnp.inf, place.dtype), place, _optimiser().init(place))

    def advance(self, goal: Goal, search: Search, steps: int | jax.Array) -> Search:
        """One gradient a step. A line search would take several, so a step that fails is just shortened."""

        def attempt(_: jax.Array, search: Search) -> Search:
            place = search.place + search.step
            misfit, gradient = jax.value_and_grad(self._misfit)(place, search.start, goal)

            def accept() -> Search:
                direction, memory = _optimiser().update(gradient, search.memory, place)
                # Where the misfit curves downward, the quasi-Newton direction may point uphill.
                downhill = jnp.where((direction * gradient).sum() > 0, -direction, direction)
                return Search(search.start, place, misfit, downhill, memory)

            return control.cond(misfit < _SLACK * search.misfit, accept, lambda: search._replace(step=search.step / 4))

        return control.fori_loop(steps, attempt, search)

    def finish(self, goal: Goal, search: Search) -> jax.Array:
        image = self._image(self._spectrum(search.place, search.start, goal), goal)
        return goal.distribution.finish(with_histogram(image, goal.histogram.quantiles))

    def _spectrum(self, place: jax.Array, start: jax.Array, goal: Goal) -> jax.Array:
        return start + goal.reach * jax.lax.complex(place[0], place[1])

    def _image(self, spectrum: jax.Array, goal: Goal) -> jax.Array:
        image = jnp.fft.irfftn(spectrum, self._torus, norm="forward")[tuple(map(slice, self.domain.shape))]
        if goal.tilt is not None:
            image += plane(goal.tilt / goal.histogram.deviation - rises_of(image), image.shape)
        return image - image.mean()

    def _misfit(self, place: jax.Array, start: jax.Array, goal: Goal) -> jax.Array:
        wanted, log_unit = goal.statistics, jnp.log(goal.histogram.deviation)
        spectrum = self._spectrum(place, start, goal)
        image = self._image(spectrum, goal)
        subbands, covariances = scattering(spectrum, self._torus, self.filters)
        # A tile's increments go on across its seams.
        levels, shapes = increment_statistics(jnp.pad(image, 4, "wrap") if self.periodic else image, self.octaves)
        # The nearest image with the histogram is at the Wasserstein distance, whose gradient holds it fixed.
        mapped = with_histogram(jax.lax.stop_gradient(image), goal.histogram.standard())
        total = _HISTOGRAM * ((image - mapped) ** 2).mean()
        total += ((subbands + log_unit - wanted.band_levels[: len(subbands)]) ** 2).sum()
        total += _INCREMENTS * ((levels + log_unit - wanted.increment_levels[: len(levels)]) ** 2).sum()
        total += _INCREMENTS * ((shapes - wanted.increment_shapes[: len(shapes)]) ** 2).sum()
        for octave, found in enumerate(covariances):
            total += _COARSER**octave * ((found - wanted.covariances[octave]) ** 2).sum()
        return total


def _optimiser() -> "optax.GradientTransformation":
    import optax  # here, since every first plan would wait for it

    return optax.scale_by_lbfgs(_MEMORY)


def _check_spacing(model: Texture, grid: Grid) -> None:
    if not np.allclose(grid.spacing, model.statistics.spacing, rtol=1e-4, atol=0):
        raise Declined(f"a texture is drawn at the spacing of its data, {model.statistics.spacing}; got {grid.spacing}")


def build(family: Family[Texture], grid: Grid, request: Request) -> DescentPlan:
    model = family.model
    _check_spacing(model, grid)
    check_size("the size of a texture", grid.size, MAX_POINTS, "draw a smaller one with periodic=True, and tile it")
    octaves = min(model.statistics.octaves, (min(grid.shape) // 8).bit_length() - 1)
    if octaves < 1:
        raise Declined("each side of a texture needs at least 16 points")
    # A margin of the longest wavelength's half keeps opposite edges from continuing each other.
    torus = grid.shape if request.periodic else [fast_even_size(size + 2**octaves) for size in grid.shape]
    inner = periodic.build(family.map(lambda member: member.field), Grid(torus, grid.spacing), request)
    return DescentPlan(grid, inner, wavelets(inner.domain.shape, octaves), request.periodic)
