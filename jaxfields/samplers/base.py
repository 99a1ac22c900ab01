"""What every plan provides, and what its builder is asked for."""

import abc
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.base import Model, VariogramModel, check_model
from jaxfields.numerics import cache
from jaxfields.numerics.arrays import Array, ArrayLike, ArrayT, Truth, float_dtype, namespace
from jaxfields.numerics.display import Printable, describe, html_table
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice, Refusal
from jaxfields.numerics.tracing import host_values, numpy_promotion
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.family import Family
from jaxfields.samplers.ranges import parameter_names
from jaxfields.samplers.window import WindowOrigin

DEFAULT_TOLERANCE = 5e-3  # below what one image of 512² can show at any lag
Limits: TypeAlias = dict[str, tuple[Array, Array]]  # the least and the greatest value of some parameters, by name


class Request(NamedTuple):
    """The options of `jaxfields.plan`. A builder declines if it cannot meet a ``tolerance`` that is set."""

    precision: float | None = None
    rule: str = "trapezoid"
    tolerance: float | None = None
    periodic: bool = False
    unbounded: bool = False
    # The planner imports every builder, so a builder that plans a part of its problem gets the planner from here.
    planner: Callable[[Family[Model], Domain, str, "Request"], "Plan"] | None = None

    def plan(self, family: Family[Model], domain: Domain) -> "Plan":
        """The best plan for a part of the problem, with this request's tolerance and periodicity."""
        assert self.planner is not None
        request = Request(tolerance=self.tolerance or DEFAULT_TOLERANCE, periodic=self.periodic, planner=self.planner)
        try:
            return replace(self.planner(family, domain, "auto", request), reason="")
        except ValueError as error:
            raise Declined(str(error)) from error


class Declined(ValueError):
    """A method cannot serve this model here, and says why. ``method="auto"`` moves on to the next."""


class Plan(Printable):
    """Everything static about sampling on one domain. Build it with `jaxfields.plan`.

    A plan is a pytree whose leaves are its tables, so pass it to jitted functions as an argument.
    Its public attributes are ``method``, ``domain``, ``noise_size`` and ``reason``, which says why it holds this
    method.
    """

    __slots__ = ("_fingerprint",)  # a slot is no part of the pytree

    method: ClassVar[str]
    gaussian: ClassVar[bool] = True
    has_many_loops: ClassVar[bool] = False  # so that its draw is worth compiling by `JittedFunction`
    domain: eqx.AbstractVar[Domain]
    # The planner sets these five.
    reason: str = eqx.field(static=True, default="", kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    serves: tuple[type[Model], ...] = eqx.field(static=True, default=(Model,), kw_only=True)
    ranges: Limits | None = eqx.field(default=None, kw_only=True)  # outside which a sample is NaN
    dtype: np.dtype = eqx.field(static=True, default_factory=float_dtype, kw_only=True)
    window: WindowOrigin | None = eqx.field(default=None, kw_only=True)  # where it lies, if the field is unbounded

    def at(self, origin: ArrayLike, *, relative: bool = False) -> Self:
        """Another window on the same unbounded field, whose first point is ``origin`` ``(d,)``. It compiles nothing.

        The origin is in physical units, and a whole multiple of the spacing. It may be traced, and then one that is off
        the lattice gives NaN. ``domain`` stays the grid that was planned for.

        Far from 0 a fractal's level grows, and float32 rounds its steps. With ``relative``, the window's first value is
        taken away without rounding, so the increments keep all their digits.

        >>> import jaxfields as jf
        >>> key, model = jax.random.key(0), jf.FBF(0.7)
        >>> plan = jf.plan(model, jf.Grid(100), unbounded=True)
        >>> np.allclose(jf.sample(key, model, plan)[60:], jf.sample(key, model, plan.at(60))[:40], atol=1e-3)
        True
        """
        if self.window is None or not isinstance(self.domain, Grid):
            raise ValueError("only the plan of an unbounded field can be moved; give unbounded=True to jaxfields.plan")
        with numpy_promotion():
            return replace(self, window=WindowOrigin.at(self.domain, origin, relative))

    def prediction_variance(self, model: Model) -> jax.Array:
        """For ``method="kriging"``: the variance of the error of predicting each point between two levels of H.

        It is ``σ² − c₀ᵀ Σ⁻¹ c₀`` under the model's covariance (Polisano and others, §4.3.3), in the domain's shape.

        >>> import jaxfields as jf
        >>> model, grid = jf.MBF(lambda x: 0.3 + 0.4 * x[..., 0]), jf.Grid(64, 1 / 64)
        >>> bool(jf.plan(model, grid, method="kriging").prediction_variance(model).max() < 1e-3)
        True
        """
        raise ValueError(f"only a plan with method='kriging' predicts its points; this one's is {self.method!r}")

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one sample takes."""
        return 2 * self.noise_pairs

    @property
    @hook
    @abc.abstractmethod
    def noise_pairs(self) -> int:
        """How many pairs of normals `draw` reads."""

    # What follows is pure. It may be traced, and never asks whether it is.

    @hook
    @abc.abstractmethod
    def prepare(self, model: Any) -> Any:
        """All that depends on the parameters but not on the noise. A batch computes it once."""

    @hook
    @abc.abstractmethod
    def draw(self, prepared: Any, noise: Noise) -> jax.Array:
        """One sample, of the domain's shape. A Gaussian sampler is linear in the noise."""

    @hook
    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        """The variogram that the samples have: the model's own, unless the method approximates."""
        return model.variogram_at(lags)

    @hook
    def covers(self, model: Model) -> jax.Array:
        """Whether the parameters lie within the plan's ranges."""
        values = dict(zip(parameter_names(model), jax.tree.leaves(model), strict=True))
        inside = [_within(values[name], *ends) for name, ends in (self.ranges or {}).items()]
        return jnp.asarray(inside, bool).all()

    @property
    @hook
    def is_labelled(self) -> bool:
        """Whether each part of the field has a noise of its own, so that plans for nearby models give nearby fields."""
        return False

    @hook
    def enclosing(self) -> Self:
        """A plan whose fields have this one's in their first corner, and which plans for nearby shapes share."""
        return self

    @hook
    def white_noise(self, noise: Noise) -> jax.Array:
        """All the pairs that `draw` reads, in order."""
        return noise.pairs(0, (self.noise_pairs,))

    @property
    @hook
    def is_periodic(self) -> bool:
        """Whether its fields tile."""
        return False

    # What follows runs on the host, before a draw.

    @hook
    def check(self, family: Family[Any]) -> None:
        """Raise ``ValueError`` if a known member is beyond this plan."""

    @hook
    def check_lags(self, lags: np.ndarray) -> None:
        """Raise ``ValueError`` for lags at which `variogram` is not defined."""

    @hook
    def accuracy_warnings(self, family: Family[Any]) -> list[Notice]:
        """What the user should hear about drawing the known members with this plan."""
        return []

    @hook
    def sensitive(self, model: Any) -> Limits:
        """The parameters that decide whether this plan is accurate, with the values that it serves of each."""
        return {}

    @hook
    def details(self) -> str:
        """A few words on the plan's sizes, for its ``repr``."""
        return "exact"

    @property
    @hook
    def fingerprint(self) -> Hashable:
        """The plan's value as a key of the cache, or ``None`` if it is traced. The tables are read only once."""
        if not hasattr(self, "_fingerprint"):
            leaves, structure = jax.tree.flatten(self)
            object.__setattr__(self, "_fingerprint", cache.Fingerprint.of(structure, leaves))
        return object.__getattribute__(self, "_fingerprint")

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def _repr_html_(self) -> str:
        rows = [
            ("method", self.method),
            ("domain", repr(self.domain)),
            ("tables", self.details()),
            ("reason", self.reason),
        ]
        return html_table("Plan", rows + [(name, describe_range(*ends)) for name, ends in (self.ranges or {}).items()])

    def __repr__(self) -> str:
        ranges = "".join(f", {name} {describe_range(*ends)}" for name, ends in (self.ranges or {}).items())
        return f"Plan(method={self.method!r}, {self.domain!r}, {self.details()}{ranges}: {self.reason})"


def _within(values: Array, low: Array, high: Array) -> Truth:
    """A value at an end may have been through float32."""
    xp = namespace(values, low)
    return ((values >= low - 1e-6 * xp.abs(low)) & (values <= high + 1e-6 * xp.abs(high))).all()


def describe_range(low: Array, high: Array) -> str:
    return f"from {describe(low)} to {describe(high)}"


def corner(fields: ArrayT, domain: Domain) -> ArrayT:
    """The part of an `enclosing` plan's fields that lies on the domain."""
    batch = (slice(None),) * (fields.ndim - len(domain.shape))
    return fields[batch + tuple(map(slice, domain.shape))]


def held(model: Model, *names: str) -> Limits:
    """For `Plan.sensitive`: the parameters under these names, each served only at its value."""
    pairs = zip(parameter_names(model), jax.tree.leaves(model), strict=True)
    return {name: (leaf, leaf) for name, leaf in pairs if any(f"{name}.".startswith(f"{each}.") for each in names)}


def self_checked(model: Model, *names: str) -> Limits:
    """For `Plan.sensitive`: parameters at which the plan is either exact or NaN, so that they need no range."""
    return dict.fromkeys(held(model, *names), (np.array(-np.inf), np.array(np.inf)))


def nested(prefix: str, limits: Limits) -> Limits:
    """The limits of a model that is part of another."""
    return {f"{prefix}.{name}": ends for name, ends in limits.items()}


class Sampler(NamedTuple):
    """One row of the table of samplers."""

    method: str
    models: tuple[type[Model], ...]
    domain: type | tuple[type, ...]
    ndims: tuple[int, ...]
    plan: type[Plan]
    build: Callable[..., Plan]  # (family, domain, request), for the kinds of model and domain above
    periodic: tuple[bool, ...] = (False,)  # the values of `Request.periodic` that it serves
    unbounded: bool = False  # likewise
    auto: bool = True  # whether ``method="auto"`` may choose it

    def serves(self, model: Model, domain: Domain) -> bool:
        return isinstance(model, self.models) and self.serves_domain(domain)

    def serves_domain(self, domain: Domain) -> bool:
        return isinstance(domain, self.domain) and domain.ndim in self.ndims


def check_kind(model: Model, plan: object) -> None:
    """Raise unless the plan is one for this kind of model, in the working precision."""
    check_model(model)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from jaxfields.plan; got {type(plan).__name__}")
    fits = isinstance(model, plan.serves) and model.ndim in (None, plan.domain.ndim)
    if (
        not fits
        or (plan.gaussian and not model.is_gaussian())
        or not (plan.ranges or {}).keys() <= {*parameter_names(model)}
    ):
        raise TypeError(f"this plan was built for another kind of model than {type(model).__name__}: {plan}")
    if plan.dtype != float_dtype():
        raise ValueError(f"this plan was built in {plan.dtype}, but JAX now works in {float_dtype()}; rebuild it")


def check_plan(family: Family[Model], plan: Plan) -> None:
    """Raise unless the plan can sample the family, as far as the known values show."""
    check_kind(family.model, plan)
    for name, (low, high) in host_values(plan.ranges or {}).items():
        place = parameter_names(family.model).index(name)
        for value in family.each(lambda member, place=place: jax.tree.leaves(member)[place]):  # type: ignore[misc]
            if not np.isnan(low).any() and not _within(value, low, high):
                cause = f"this plan serves {name} {describe_range(low, high)}; got {describe(value)}"
                raise Refusal("needs-plan", cause, "build one whose vary takes that in")
    plan.check(family)
