"""Choosing a method and building its plan."""

from typing import Any

from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import float_dtype
from jaxfields.numerics.checks import POSITIVE, UNIT, as_number, check_choice, check_size
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import MAX_PAIRS
from jaxfields.samplers import table
from jaxfields.samplers.base import Declined, Plan, Remark, Request, Sampler

DEFAULT_TOLERANCE = 5e-3


def plan(
    model: Model,
    where: Any,
    *,
    method: str = "auto",
    tolerance: float | None = None,
    precision: float | None = None,
    rule: str | None = None,
) -> Plan:
    """Build the tables that sampling needs, once, for reuse while the parameters change.

    Args:
        model: gives the kind of law and, where its parameters are concrete, their neighbourhood.
        where: a `Grid`, or points of shape ``(n, d)``.
        method: ``"auto"`` takes the fastest method that meets ``tolerance``. docs/methods/sampling.md lists the rest.
        tolerance: the largest relative error allowed in the samples' variogram, at any lag. It is 5e-3 for
            ``"auto"``. A named method is held to it only if it is given.
        precision: for turning bands, the largest gap between bands, in radians. By default it is 1/500 of
            the support of the topothesy. Giving it, or ``rule``, selects turning bands.
        rule: how turning bands are weighted: ``"trapezoid"`` (the default) or ``"rectangle"``.

    >>> import jaxfields as jf
    >>> jf.plan(jf.FBF(0.3), jf.Grid((64, 64))).method
    'spectral'
    >>> jf.plan(jf.Elementary(0.3, angle=1.0, half_width=0.1), jf.Grid((64, 64))).method
    'bands'
    """
    check_model(model)
    domain = as_domain(where)
    check_choice("method", method, ["auto", *dict.fromkeys(row.method for row in table.SAMPLERS)])
    if precision is not None or rule is not None:
        if method not in ("auto", "bands"):
            raise ValueError(f"precision and rule belong to method='bands'; got method={method!r}")
        method = "bands"
    if tolerance is None and method == "auto":
        tolerance = DEFAULT_TOLERANCE
    request = Request(
        None if precision is None else as_number("precision", precision, POSITIVE),
        "trapezoid" if rule is None else rule,
        None if tolerance is None else as_number("tolerance", tolerance, UNIT),
    )
    check_choice("rule", request.rule, ("trapezoid", "rectangle"))

    declined: dict[str, str] = {}
    for sampler in _candidates(model, domain, method):
        try:
            built = sampler.build(model, domain, request)
        except Declined as error:
            declined[sampler.method] = f"{sampler.method} declined: {error}"
            continue
        check_size("the noise of one sample", built.noise_size, 2 * MAX_PAIRS)
        declined.pop(sampler.method, None)  # a method may have several rows
        why = f"fastest within tolerance {tolerance:g}" if method == "auto" else "as requested"
        return replace(built, remark=Remark("; ".join(filter(None, [why, built.reason, *declined.values()]))))
    raise ValueError(f"cannot sample this {type(model).__name__} on {domain!r}: {'; '.join(declined.values())}")


def _candidates(model: Model, domain: Domain, method: str) -> list[Sampler]:
    name = type(model).__name__
    if model.ndim not in (None, domain.ndim):
        raise ValueError(f"this {name} lives in {model.ndim}-D; got {domain!r}")
    able = [row for row in table.SAMPLERS if row.serves(model, domain)]
    chosen = [row for row in able if method in ("auto", row.method)]
    if not chosen:
        others = ", ".join(dict.fromkeys(repr(row.method) for row in able)) or "none"
        raise ValueError(f"method={method!r} cannot sample {name} on {domain!r}; methods that can: {others}")
    return chosen


def check_plan(model: Model, built: Any) -> None:
    """Raise unless the plan can sample the model, as far as concrete values show."""
    check_model(model)
    if not isinstance(built, Plan):
        raise TypeError(f"plan must come from jaxfields.plan; got {type(built).__name__}")
    serves = (row.plan is type(built) and row.serves(model, built.domain) for row in table.SAMPLERS)
    if not any(serves) or model.ndim not in (None, built.domain.ndim):
        raise TypeError(f"this plan was built for another kind of model than {type(model).__name__}: {built}")
    if built.dtype != float_dtype():
        raise ValueError(f"this plan was built in {built.dtype}, but JAX now works in {float_dtype()}; rebuild it")
    built.check(model)
