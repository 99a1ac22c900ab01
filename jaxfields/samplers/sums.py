"""Sums of independent models: each term has its own plan, and its own stretch of the noise."""

from typing import ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.sums import Sum
from jaxfields.numerics.arrays import total_of
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Limits, Plan, Request, check_plan, nested
from jaxfields.samplers.family import Family


class TermNoise(Noise):
    """The noise of term ``number``: that of the sum, from pair ``start`` on."""

    whole: Noise
    number: int = eqx.field(static=True)
    start: int = eqx.field(static=True)

    def at(self, counters: jax.Array) -> jax.Array:
        return self.whole.at(counters + np.uint32(self.start))

    def key(self) -> jax.Array:
        return jax.random.fold_in(self.whole.key(), self.number)


class SumPlan(Plan):
    method: ClassVar[str] = "sum"
    domain: Domain
    plans: tuple[Plan, ...]

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return all(plan.gaussian for plan in self.plans)

    @property
    def noise_pairs(self) -> int:
        return sum(plan.noise_pairs for plan in self.plans)

    def details(self) -> str:
        return " + ".join(f"{plan.method} ({plan.details()})" for plan in self.plans)

    def _terms(self, model: Sum) -> list[tuple[Plan, Model]]:
        return list(zip(self.plans, model.models, strict=True))

    def check(self, family: Family[Sum]) -> None:
        if len(family.model.models) != len(self.plans):
            raise ValueError(
                f"this plan was built for a sum of {len(self.plans)} models; got {len(family.model.models)}"
            )
        for plan, term in zip(self.plans, _terms(family), strict=True):
            check_plan(term, plan)

    def accuracy_warnings(self, family: Family[Sum]) -> list[Notice]:
        pairs = zip(self.plans, _terms(family), strict=True)
        return [notice for plan, term in pairs for notice in plan.accuracy_warnings(term)]

    def sensitive(self, model: Sum) -> Limits:
        limits: Limits = {}
        for number, (plan, term) in enumerate(self._terms(model)):
            limits |= nested(f"models.{number}", plan.sensitive(term))
        return limits

    @property
    def is_periodic(self) -> bool:
        return all(plan.is_periodic for plan in self.plans)

    def check_lags(self, lags: np.ndarray) -> None:
        for plan in self.plans:
            plan.check_lags(lags)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, Sum)
        return total_of(
            plan.variogram(term, lags) for plan, term in zip(self.plans, model.variogram_terms(), strict=True)
        )

    def prepare(self, model: Sum) -> list[object]:
        return [plan.prepare(term) for plan, term in self._terms(model)]

    def draw(self, prepared: list[object], noise: Noise) -> jax.Array:
        starts = np.cumsum([0, *(plan.noise_pairs for plan in self.plans)]).tolist()
        return total_of(plan.draw(prepared[k], TermNoise(noise, k, starts[k])) for k, plan in enumerate(self.plans))


def _terms(family: Family[Sum]) -> list[Family[Model]]:
    by_member = (member.models for member in family.members)
    return [Family(terms, family.labels) for terms in zip(*by_member, strict=True)]


def build(family: Family[Sum], domain: Domain, request: Request) -> SumPlan:
    return SumPlan(domain, tuple(request.plan(term, domain) for term in _terms(family)))
