"""All that comes before a draw: resolve the model, plan or check the plan, and prepare. The result is cached."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxfields.domains import Domain
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import Truth, float_dtype
from jaxfields.numerics.cache import cached
from jaxfields.numerics.checks import POSITIVE
from jaxfields.numerics.notices import Notice, Refusal, warn
from jaxfields.numerics.programs.batching import in_turns
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import eagerly, is_concrete, is_given, is_staged_out, numpy_promotion
from jaxfields.numerics.trees import replace
from jaxfields.samplers import planning
from jaxfields.samplers.base import Plan, check_kind, check_plan, corner
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import level_notices
from jaxfields.samplers.ranges import Prior, is_valid, spell

Prepared: TypeAlias = tuple[object, Truth]  # what `Plan.prepare` gives, and whether the model is valid
# On a CPU, small samples are vectorised up to this many numbers at a time; large ones go one by one, to stay in cache.
_NUMBERS_AT_ONCE = 2**19
# JAX keeps a function's compiled programs, of some megabytes each, for as long as the function lives. So each layout of
# a plan gets functions of its own, and the cache forgets the oldest.
MOST_PROGRAMS = 128


class Structure:
    """The layout of prepared tables and their plan, as a static argument that is quick to compare."""

    def __init__(self, layout: jax.tree_util.PyTreeDef) -> None:
        self.layout = layout
        self.hash = hash(layout)

    def unflatten(self, leaves: Sequence[jax.Array]) -> tuple[Prepared, Plan]:
        return jax.tree.unflatten(self.layout, leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.layout == other.layout

    def __hash__(self) -> int:
        return self.hash


class PreparedPlan(NamedTuple):
    """A plan with a model's prepared tables. They are kept flat, since flattening costs as much as a small draw."""

    plan: Plan
    structure: Structure
    leaves: list[jax.Array]
    notices: list[Notice]
    traced: bool

    def is_traced(self, key: jax.Array) -> bool:
        return self.traced or not is_concrete(key)

    def cropped(self, fields: jax.Array) -> jax.Array:
        """On the plan's domain, from the `Plan.enclosing` one that the leaves describe."""
        domain = self.plan.domain
        if fields.shape[fields.ndim - len(domain.shape) :] == domain.shape:
            return fields
        if is_concrete(fields) and not is_staged_out() and not fields.committed and jax.default_backend() == "cpu":
            return jax.device_put(corner(np.asarray(fields), domain))  # JAX would compile each shape's slice
        return corner(fields, domain)


# Compiled apart from the draws, so that every batch size shares its code and its rounding.
def _prepare(model: Model, plan: Plan) -> Prepared:
    return plan.prepare(model), model.is_valid() & plan.covers(model)


prepare = jit(_prepare)


@cached(most=MOST_PROGRAMS)
def _preparer(structure: Structure) -> Callable[[Model, Plan], Prepared]:
    return jit(functools.partial(_prepare))


@jit
def _prepare_in_turns(model: Model, plan: Plan) -> Prepared:
    return in_turns(prepare, samples_at_once(plan), model, plan)


def samples_at_once(plan: Plan) -> int:
    return _NUMBERS_AT_ONCE // max(plan.noise_size, plan.domain.size)


def without_notes(plan: Plan) -> Plan:
    """The plan as the kernels get it, so that another tolerance or reason compiles nothing."""
    return replace(plan, reason="", tolerance=None)


def prepared_plan(model: Model, where: Plan | Domain) -> PreparedPlan:
    """Plan for the model or check the given plan, prepare the tables, and warn of whatever may be inaccurate."""
    if isinstance(where, Plan) and where.window is not None:  # all windows share their tables
        found = prepared_plan(model, replace(where, window=None))
        tables, plain = found.structure.unflatten(found.leaves)
        leaves, layout = jax.tree.flatten((tables, replace(plain, window=where.window)))
        return PreparedPlan(where, Structure(layout), leaves, found.notices, not is_concrete(leaves))
    traced = is_staged_out() or not is_given(model) or (isinstance(where, Plan) and where.fingerprint is None)
    found = (_prepared_plan if traced else _cached_plan)(model, where)
    for notice in found.notices:
        warn(notice)
    return found


@numpy_promotion()
def _prepared_plan(model: Model, where: Plan | Domain) -> PreparedPlan:
    plan, notices = checked_plan(model, where)
    plain = without_notes(plan).enclosing()
    program = (
        _preparer(Structure(jax.tree.structure((model, plain)))) if is_concrete(model, plain) else _prepare_in_turns
    )
    leaves, layout = jax.tree.flatten((program(model, plain), plain))
    return PreparedPlan(plan, Structure(layout), leaves, notices, not is_concrete(leaves))


_cached_plan = cached(most=4)(_prepared_plan)  # a loop seldom alternates between more models


def checked_plan(model: Model, where: Plan | Domain, prior: Prior | None = None) -> tuple[Plan, list[Notice]]:
    """The plan that was given, or else the best one, and what the user should hear about its fields.

    With a ``prior``, the plan is for all the parameters that it draws.
    """
    check_model(model)
    model.check()
    if isinstance(where, Plan):
        check_kind(model, where)
    domain = where.domain if isinstance(where, Plan) else where
    family = planning.resolve(model, domain, prior)
    plan = where if isinstance(where, Plan) else planning.plan_for(family, domain)
    _check_float_range(family)
    notices = _traced_warnings(family, plan, given=plan is where)
    with eagerly():
        check_plan(family, plan)
        if is_concrete(plan):
            notices += plan.accuracy_warnings(family)
        return plan, notices + _rounding_warnings(family, domain)


def _traced_warnings(family: Family[Model], plan: Plan, given: bool) -> list[Notice]:
    """A notice if a traced parameter decides the accuracy, and nothing keeps it where the plan is accurate."""
    if not family.traced or plan.ranges is not None:
        return []
    with eagerly():
        names = [name for name in plan.sensitive(family.model) if name in family.traced]
    if not names:
        return []
    effect = "" if given else "differ from the one that this key gives outside jit or vmap, or may "
    example = ", ".join(f'"{name}": (low, high)' for name in names)
    text = (
        f"the accuracy of the plan depends on {', '.join(names)}, which jit or vmap traces. So the field may {effect}"
        f"miss the tolerance or be NaN. Build jaxfields.plan(model, where, vary={{{example}}}), and pass that plan in"
    )
    return [Notice("traced-plan", text)]


def _rounding_warnings(family: Family[Model], domain: Domain) -> list[Notice]:
    """Those of the first member that has any."""
    for member, label in zip(family.members, family.labels, strict=True) if family.known else ():
        if notices := member.rounding_warnings(domain) + level_notices(member, domain):
            return [Notice(notice.kind, f"at {spell(label)} {notice}") if label else notice for notice in notices]
    return []


def _check_float_range(family: Family[Model]) -> None:
    """Parameters are checked in float64, and may then round to 0 or infinity."""
    for model in family.known:
        positive = [getattr(model, name) for name, bounds in model.bounds.items() if bounds == POSITIVE]
        # Other parameters, such as a Fourier coefficient, may round to 0 and do no harm.
        with eagerly():
            lost = _beyond_floats(positive) or (_beyond_floats(model) and not is_valid(model))
        if lost:
            cause = f"a parameter of this {type(model).__name__} is beyond the range of {float_dtype()}"
            raise Refusal("not-finite", cause, "change the units, or turn on jax_enable_x64")


def _beyond_floats(parameters: object) -> bool:
    limits = np.finfo(float_dtype())
    sizes = map(np.abs, jax.tree.leaves(parameters))
    return any((((size > 0) & (size < limits.tiny)) | (size > limits.max)).any() for size in sizes)
