"""Cholesky's method for local models, whose array parameters lie on the plan's grid unless they name another."""

from jaxfields.domains import Domain, Grid
from jaxfields.models.base import Model
from jaxfields.models.local.base import LocalModel
from jaxfields.samplers import cholesky
from jaxfields.samplers.base import Request


class LocalCholeskyPlan(cholesky.CholeskyPlan):
    def check(self, model: LocalModel) -> None:
        model.placed_on(self.domain).check_at(self.domain if isinstance(self.domain, Grid) else self.domain.points())

    def prepare(self, model: Model) -> cholesky.Factor:
        return super().prepare(model.placed_on(self.domain))


def build(model: LocalModel, domain: Domain, request: Request) -> LocalCholeskyPlan:
    tables = cholesky.build(model, domain, request)
    plan = LocalCholeskyPlan(domain, tables.sites, tables.site_of_point)
    plan.check(model)
    return plan
