"""Choosing a method and building its plan."""

import contextlib
from collections.abc import Mapping
from typing import Annotated

import jax
import numpy as np

from jaxfields.domains import Domain, as_domain, check_fits_memory
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import ArrayLike, to_device
from jaxfields.numerics.checks import POSITIVE, UNIT, as_number, check_choice, check_size
from jaxfields.numerics.notices import warn
from jaxfields.numerics.tracing import eagerly, numpy_promotion
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import MAX_PAIRS
from jaxfields.samplers import table
from jaxfields.samplers.base import DEFAULT_TOLERANCE, Declined, Limits, Plan, Request, Sampler
from jaxfields.samplers.family import Family
from jaxfields.samplers.ranges import Prior, Ranges, Uniform, as_prior

_FALLBACKS = (4, 16, 64)  # multiples of the default tolerance, for ranges over which no method holds it


@numpy_promotion()
def plan(
    model: Model,
    where: 'Domain | Annotated[ArrayLike, "*shape d"]',
    *,
    method: str = "auto",
    tolerance: float | None = None,
    precision: float | None = None,
    rule: str | None = None,
    periodic: bool = False,
    vary: Ranges | None = None,
    unbounded: bool = False,
) -> Plan:
    """Build the tables that sampling needs, once, for reuse while the parameters change.

    Args:
        model: gives the kind of law, and the values of the parameters that ``vary`` does not name.
        where: a `Grid`, or points of shape ``(n, d)``.
        method: ``"auto"`` takes the fastest method that meets ``tolerance``. docs/methods/sampling.md lists the rest.
        tolerance: the largest relative error allowed in the samples' variogram, at any lag. It is 5e-3 for
            ``"auto"``. A named method is held to it only if it is given.
        precision: for turning bands, the largest gap between bands, in radians. By default it is 1/500 of
            the support of the topothesy. Giving it, or ``rule``, selects turning bands.
        rule: how turning bands are weighted: ``"trapezoid"`` (the default) or ``"rectangle"``.
        periodic: draw fields that tile with no seam, on a `Grid`, for a model with a spectral density. They have
            mean 0, and the model's density at every other frequency that fits the grid; ``tolerance`` does not apply.
            Those frequencies are discrete, so the derivative in a ``cut_off`` or in the breaks of `Steps` is 0.
        vary: ranges by name, such as ``{"angle": (-1.6, 1.6)}``, throughout which the plan holds its tolerance. Give
            them for parameters that ``jit`` or ``vmap`` will trace. A traced value outside them gives NaN, and a
            concrete one an error. Any other parameter that decides the accuracy gets a range round its value, which
            the plan's ``repr`` shows. If no method holds the default tolerance, a warning gives the error.
        unbounded: a key names one field on the whole lattice of the grid's spacing, and the grid is a window on it.
            `Plan.at` moves the window. Windows of any shape agree where they overlap. The model needs a
            spectral density.

    >>> import jax, jaxfields as jf
    >>> jf.plan(jf.FBF(0.3), jf.Grid((64, 64))).method
    'spectral'
    >>> jf.plan(jf.Elementary(0.3, angle=1.0, half_width=0.1), jf.Grid((64, 64))).method
    'bands'
    >>> plan = jf.plan(jf.Matern(1.5, 4.0), jf.Grid(64), vary={"length": (2, 100)})
    >>> fields = jax.vmap(lambda length: jf.sample(jax.random.key(0), jf.Matern(1.5, length), plan))
    >>> np.isfinite(fields(np.array([3.0, 90.0, 120.0]))).all(axis=1)
    array([ True,  True, False])
    """
    check_model(model)
    domain = as_domain(where)
    check_choice("method", method, ["auto", *dict.fromkeys(row.method for row in table.SAMPLERS)])
    if precision is not None or rule is not None:
        if method not in ("auto", "bands"):
            raise ValueError(f"precision and rule belong to method='bands'; got method={method!r}")
        method = "bands"
    request = Request(
        None if precision is None else as_number("precision", precision, POSITIVE),
        "trapezoid" if rule is None else rule,
        None if tolerance is None else as_number("tolerance", tolerance, UNIT),
        bool(periodic),
        bool(unbounded),
    )
    check_choice("rule", request.rule, ("trapezoid", "rectangle"))
    if not isinstance(vary, Mapping | None):
        raise TypeError(f"vary must map names to ranges (low, high); got {type(vary).__name__}")
    prior = as_prior(model, vary)
    family = resolve(model, domain, prior)
    built = plan_for(family, domain, method, request)
    if not isinstance(prior, Uniform):
        return built
    for notice in built.accuracy_warnings(family):
        warn(notice)
    return replace(built, ranges=_ranges(built, family, prior))


def resolve(model: Model, domain: Domain, prior: Prior | None = None) -> Family[Model]:
    """Check a model against a domain, and give the values that planning may use."""
    if model.ndim not in (None, domain.ndim):
        raise ValueError(f"this {type(model).__name__} lives in {model.ndim}-D; got {domain!r}")
    check_fits_memory(domain)
    model.check_on(domain)
    family = Family.of(model, prior).map(lambda member: member.placed_on(domain))
    for member in family.known if family.varies else ():
        member.check_on(domain)
    return family


def plan_for(family: Family[Model], domain: Domain, method: str = "auto", request: Request | None = None) -> Plan:
    """`plan`, for a family and checked options."""
    request = (request or Request())._replace(planner=_first_that_serves)
    if request.tolerance is not None or method != "auto":
        return _first_that_serves(family, domain, method, request)
    try:
        return _first_that_serves(family, domain, method, request._replace(tolerance=DEFAULT_TOLERANCE))
    except Declined:
        for factor in _FALLBACKS if family.varies else ():
            with contextlib.suppress(Declined):
                looser = request._replace(tolerance=factor * DEFAULT_TOLERANCE)
                return _held_to(_first_that_serves(family, domain, method, looser), DEFAULT_TOLERANCE)
        raise


def _first_that_serves(family: Family[Model], domain: Domain, method: str, request: Request) -> Plan:
    declined: dict[str, str] = {}
    for sampler in _candidates(family.model, domain, method, request):
        try:
            with eagerly():
                built = sampler.build(family, domain, request)
        except Declined as error:
            declined[sampler.method] = f"{sampler.method} declined: {error}"
            continue
        check_size("the noise of one sample", built.noise_size, 2 * MAX_PAIRS)
        declined.pop(sampler.method, None)  # a method may have several rows
        why = f"fastest within tolerance {request.tolerance:g}" if method == "auto" else "as requested"
        reason = "; ".join(filter(None, ["periodic" if request.periodic else why, built.reason, *declined.values()]))
        rows = [row for row in table.SAMPLERS if isinstance(built, row.plan) and row.serves_domain(domain)]
        serves = tuple(dict.fromkeys(kind for row in rows for kind in row.models))
        return replace(built, reason=reason, tolerance=request.tolerance, serves=serves)
    raise Declined(f"cannot sample this {type(family.model).__name__} on {domain!r}: {'; '.join(declined.values())}")


def _candidates(model: Model, domain: Domain, method: str, request: Request) -> list[Sampler]:
    name, periodic = type(model).__name__, request.periodic
    able = [row for row in table.SAMPLERS if row.serves(model, domain) and periodic in row.periodic]
    able = [row for row in able if row.unbounded == request.unbounded]
    if periodic and request.unbounded:
        raise ValueError("a field is periodic or unbounded, and not both")
    if (periodic or request.unbounded) and not able:
        kind = "a periodic" if periodic else "an unbounded"
        raise ValueError(f"{kind} field needs a Grid and a model with a spectral density; got {name} on {domain!r}")
    chosen = [row for row in able if method == row.method or (method == "auto" and row.auto)]
    if not chosen:
        others = ", ".join(dict.fromkeys(repr(row.method) for row in able)) or "none"
        raise ValueError(f"method={method!r} cannot sample {name} on {domain!r}; methods that can: {others}")
    return chosen


def _held_to(plan: Plan, tolerance: float) -> Plan:
    """The plan, and those inside it, set to warn of any error above this tolerance."""

    def inner(part: object) -> object:
        return _held_to(part, tolerance) if isinstance(part, Plan) and part is not plan else part

    parts = jax.tree.map(inner, plan, is_leaf=lambda part: isinstance(part, Plan) and part is not plan)
    return replace(parts, tolerance=tolerance)


def _ranges(built: Plan, family: Family[Model], prior: Uniform) -> Limits:
    """The user's ranges, and those of the other parameters that decide the accuracy."""
    implied = {name: ends for name, ends in built.sensitive(family.model).items() if np.isfinite(ends).any()}
    given = {name.removesuffix(".values"): ends for name, ends in prior.ranges.items()}
    return jax.tree.map(to_device, implied | given)
