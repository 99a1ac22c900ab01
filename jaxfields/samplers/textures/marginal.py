"""A `Mapped` field point by point, by the marginal law of its stationary Gaussian field.

Scattered points, a window of an endless field and a conditional sample have no histogram of their own to impose.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.textures.distributions import Distribution
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Limits, Plan, Request, check_plan, nested
from jaxfields.samplers.family import Family
from jaxfields.samplers.textures.ranks import Histogram, top_score

_POPULATION = 10**9  # the table of quantiles reaches the rarest of this many values


class Marginal(NamedTuple):
    """The rising function that takes the Gaussian field's values to the mapped field's."""

    gaussian: jax.Array
    mapped: jax.Array
    distribution: Distribution

    @classmethod
    def of(cls, model: Mapped, ndim: int) -> Self:
        deviation = jnp.sqrt(model.field.covariance_at(jnp.zeros(ndim), jnp.zeros(ndim)) + model.nugget)
        histogram = Histogram.of(model.distribution, _POPULATION)
        scores = as_float(np.linspace(-1, 1, len(histogram.quantiles)) * top_score(_POPULATION))
        unit = 1 if model.distribution.has_units else deviation / histogram.deviation
        return cls(deviation * scores, unit * histogram.quantiles, model.distribution)

    def forward(self, values: jax.Array) -> jax.Array:
        last = len(self.gaussian) - 1
        places = jnp.clip((values / self.gaussian[-1] + 1) * (last / 2), 0, last)
        below = jnp.clip(places.astype(np.int32), 0, last - 1)
        return self.distribution.finish(self.mapped[below] + (places - below) * jnp.diff(self.mapped)[below])

    def backward(self, values: jax.Array) -> jax.Array:
        """A value that the histogram holds many times goes to the middle of its scores."""
        unit = self.mapped[-1] - self.mapped[0]
        rising = jnp.interp(values / unit, self.mapped / unit, self.gaussian)
        return (rising + jnp.interp(-values / unit, -self.mapped[::-1] / unit, self.gaussian[::-1])) / 2


def lacks_marginal(model: Mapped) -> str | None:
    """Why the model has no marginal law, if it has none."""
    if not model.field.is_stationary():
        return "its Gaussian field must be stationary, as with a roll_off, for it to have a marginal law"
    return None if model.tilt is None else "a tilt belongs to one whole image; leave it out"


class PointwisePlan(Plan):
    method: ClassVar[str] = "mapped"
    gaussian: ClassVar[bool] = False
    domain: Domain
    inner: Plan

    @property
    def noise_pairs(self) -> int:
        return self.inner.noise_pairs + pair_count(self.domain.size)

    def details(self) -> str:
        return f"by the marginal law of a {self.inner.method} draw ({self.inner.details()})"

    def check(self, family: Family[Mapped]) -> None:
        if reason := lacks_marginal(family.model):
            raise Declined(reason)
        check_plan(family.map(lambda member: member.field), self.inner)

    def sensitive(self, model: Mapped) -> Limits:
        return nested("field", self.inner.sensitive(model.field))

    def prepare(self, model: Mapped) -> tuple[object, Marginal, jax.Array]:
        return self.inner.prepare(model.field), Marginal.of(model, self.domain.ndim), safe.sqrt(model.nugget)

    def draw(self, prepared: tuple[object, Marginal, jax.Array], noise: Noise) -> jax.Array:
        gaussian, marginal, deviation = prepared
        white = deviation * noise.normals(self.inner.noise_pairs, self.domain.shape)
        return marginal.forward(self.inner.draw(gaussian, noise) + white)


def build(family: Family[Mapped], domain: Domain, request: Request) -> PointwisePlan:
    if reason := lacks_marginal(family.model):
        raise Declined(reason)
    return PointwisePlan(domain, request.plan(family.map(lambda member: member.field), domain))
