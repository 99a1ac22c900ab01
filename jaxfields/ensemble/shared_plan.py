"""One plan for all the fields of an ensemble, measured at the extremes of the parameters that vary."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
from numpy.typing import ArrayLike

from jaxfields.domains import Domain
from jaxfields.ensemble.parameters import Parameters, Prior, probes, spell, with_parameters
from jaxfields.models.base import Model, has_variogram
from jaxfields.numerics.arrays import is_concrete
from jaxfields.numerics.notices import FieldWarning, Notice, warn
from jaxfields.samplers import planning, readiness
from jaxfields.samplers.accuracy import variogram_error
from jaxfields.samplers.base import Plan
from jaxfields.samplers.density.periodic import PeriodicPlan
from jaxfields.samplers.pinning import level_notices
from jaxfields.samplers.planning import DEFAULT_TOLERANCE
from jaxfields.samplers.textures.descent import DescentPlan

_TIGHTER = (1, 4, 16)  # divisors of the tolerance: a plan made for one extreme needs room to serve the others
_MOST_RETRIES = 3  # extremes that are given a plan of their own, at each tolerance


class Verdict(NamedTuple):
    """A plan's largest error over the probes, and where. It is infinite if the plan refuses one of them."""

    error: float
    plan: Plan
    worst: Parameters


def shared_plan(model: Model, prior: Prior | None, where: Plan | Domain | ArrayLike) -> Plan:
    """A plan that serves every model of the prior within the default tolerance, or a warning of its error."""
    if prior is None:
        plan = where if isinstance(where, Plan) else planning.plan(model, where)
        planning.check_plan(model, plan)
        for notice in readiness.doubts(model, plan, isinstance(where, Plan)) + level_notices(model, plan.domain):
            warn(notice, stacklevel=4)
        return plan
    # Each candidate's own warnings are about one probe. The verdict speaks for all of them.
    with warnings.catch_warnings(action="ignore", category=FieldWarning):
        plan = _by_structure(model, prior, where, None)
        if not is_concrete(model, prior, plan):
            return plan
        with jax.core.eval_context():
            tried = probes(model, prior)
            verdict, allowed = _judge(model, tried, plan), DEFAULT_TOLERANCE
            if not isinstance(where, Plan):
                verdict = _improved(model, prior, tried, verdict)
            if verdict.error == math.inf:
                planning.check_plan(with_parameters(model, verdict.worst), verdict.plan)
            if isinstance(where, Plan) and verdict.error > allowed:
                # A plan may be coarse on purpose. Then only what the varying adds is news.
                allowed = max(allowed, 2 * _judge(model, [{}], plan).error)
            notices = _other_notices(model, tried, verdict.plan)
    if verdict.error > allowed:
        text = (
            f"at {spell(verdict.worst)} the fields' variogram is off by up to {verdict.error:.2%}, above the "
            f"tolerance of {DEFAULT_TOLERANCE:.1%}. Narrow the ranges in vary, or pass a finer plan"
        )
        notices.append(Notice("tolerance", text))
    for notice in notices:
        warn(notice, stacklevel=4)
    return verdict.plan


def _other_notices(model: Model, tried: list[Parameters], plan: Plan) -> list[Notice]:
    """One of each kind that `sample` would give at some probe, apart from the errors that `_judge` measures."""
    found: dict[str, Notice] = {}
    for parameters in tried:
        varied = with_parameters(model, parameters)
        unjudged = [] if has_variogram(varied) else readiness.doubts(varied, plan, given=True)
        for notice in unjudged + level_notices(varied, plan.domain):
            found.setdefault(notice.kind, Notice(notice.kind, f"at {spell(parameters)} {notice}"))
    return list(found.values())


def is_periodic(plan: Plan) -> bool:
    """Whether its fields tile. A plan that is made of others, as for a sum, tiles if they do."""
    if isinstance(plan, DescentPlan):  # it works on a torus even where it keeps only a part
        return plan.periodic
    parts = jax.tree.leaves(plan, is_leaf=lambda part: isinstance(part, PeriodicPlan))
    return any(isinstance(part, PeriodicPlan) for part in parts)


def _by_structure(model: Model, prior: Prior, where: Plan | Domain | ArrayLike, tolerance: float | None) -> Plan:
    """The plan for varied parameters that have no values, which is how a trace sees them."""
    plans = []

    def build(key: jax.Array) -> None:
        varied = with_parameters(model, prior(key))
        plans.append(where if isinstance(where, Plan) else planning.plan(varied, where, tolerance=tolerance))
        planning.check_plan(varied, plans[0])

    jax.eval_shape(build, jax.random.key(0))
    return plans[0]


def _judge(model: Model, tried: list[Parameters], plan: Plan) -> Verdict:
    verdict = Verdict(0.0, plan, {})
    # A periodic plan is exact for its own law, whose variogram is not the model's.
    approximates = type(plan).variogram is not Plan.variogram and not is_periodic(plan)
    for parameters in tried:
        varied = with_parameters(model, parameters)
        try:
            planning.check_plan(varied, plan)
        except ValueError:
            return Verdict(math.inf, plan, parameters)
        if has_variogram(varied) and approximates:
            error = float(variogram_error(varied, plan).max)
            if error > verdict.error:
                verdict = Verdict(error, plan, parameters)
    return verdict


def _improved(model: Model, prior: Prior, tried: list[Parameters], best: Verdict) -> Verdict:
    """The first plan that meets the tolerance at every probe, or else the one that comes nearest."""
    domain = best.plan.domain

    def candidates(latest: Verdict, tolerance: float) -> Iterator[Verdict]:
        with contextlib.suppress(ValueError):  # no method reaches this tolerance
            for _ in range(_MOST_RETRIES):
                hardest = latest.worst
                latest = _judge(
                    model, tried, planning.plan(with_parameters(model, hardest), domain, tolerance=tolerance)
                )
                yield latest
                if latest.worst is hardest:
                    break
        if tolerance < DEFAULT_TOLERANCE:
            # A cone that turns needs bands all round, which no plan for one of its angles has.
            with contextlib.suppress(ValueError):
                yield _judge(model, tried, _by_structure(model, prior, domain, tolerance))

    for divisor in _TIGHTER if best.error > DEFAULT_TOLERANCE else ():
        for verdict in candidates(best, DEFAULT_TOLERANCE / divisor):
            best = verdict if verdict.error < best.error else best
            if best.error <= DEFAULT_TOLERANCE:
                return best
    return best
