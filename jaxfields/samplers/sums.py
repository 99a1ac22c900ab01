"""Sums of independent models: each term has its own plan, and its own stretch of the noise."""

from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.sums import Sum
from jaxfields.numerics.arrays import AnyArray
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request


class TermNoise(Noise):
    """The noise of term ``number``: that of the sum, from pair ``start`` on."""

    whole: Any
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

    def _terms(self, model: Any) -> list[tuple[Plan, Any]]:
        return list(zip(self.plans, model.models, strict=True))

    def check(self, model: Sum) -> None:
        if len(model.models) != len(self.plans):
            raise ValueError(f"this plan was built for a sum of {len(self.plans)} models; got {len(model.models)}")
        for plan, term in self._terms(model):
            _planning().check_plan(term, plan)

    def check_lags(self, lags: Any) -> None:
        for plan in self.plans:
            plan.check_lags(lags)

    def variogram(self, model: Any, lags: jax.Array) -> AnyArray:
        return sum(plan.variogram(term, lags) for plan, term in zip(self.plans, model._variogram_terms(), strict=True))

    def prepare(self, model: Sum) -> list[Any]:
        return [plan.prepare(term) for plan, term in self._terms(model)]

    def draw(self, prepared: list[Any], noise: Noise) -> AnyArray:
        starts = np.cumsum([0, *(plan.noise_pairs for plan in self.plans)]).tolist()
        return sum(plan.draw(prepared[k], TermNoise(noise, k, starts[k])) for k, plan in enumerate(self.plans))


def _planning() -> ModuleType:
    # The planner imports the table, which imports this module.
    from jaxfields.samplers import planning

    return planning


def build(model: Sum, domain: Domain, request: Request) -> SumPlan:
    try:
        plans = tuple(_planning().plan(term, domain, tolerance=request.tolerance) for term in model.models)
    except ValueError as error:
        raise Declined(str(error)) from error
    return SumPlan(domain, plans)
