"""What every function of angle provides, and the ones that wrap a number, a callable or another function."""

import abc
from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import Array, ArrayLike, as_float, float_dtype, namespace
from jaxfields.numerics.checks import REAL, Bounds, as_parameter, check_single
from jaxfields.numerics.display import describe
from jaxfields.numerics.functions import ANGLES, UserFunction
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.special import wrap_angle
from jaxfields.numerics.storable import Storable
from jaxfields.numerics.tracing import is_concrete, numpy_promotion
from jaxfields.numerics.trees import replace

Profile: TypeAlias = Callable[[Array], Array]
AngleLike: TypeAlias = "ArrayLike | AngleFunction | Profile"

EVEN_ANGLES = np.pi * ((np.arange(256) + 0.5) / 256 - 0.5)
_LARGEST_LOGIT = 13.8  # float32 would round a sigmoid much beyond this to 1
_REBUILT_ERRORS = Notice(
    "rebuilt-errors",
    "This function was rebuilt from a fit's stderr, by jit or jax.tree.map, so its values are not standard errors. "
    "Call result.stderr's own function, or use result.band",
)


@serialisable
@jax.tree_util.register_static
class ErrorCurve:
    """Marks a function whose parameters are standard errors. Its own formula does not give the errors of its values.

    A class for such functions would be plainer, but `jax.tree.map` over a model and its errors needs the same
    structure. So all marks compare equal, and JAX may hand one to another function. `describes` keeps that from
    changing a value.
    """

    def __init__(self, errors: Sequence[ArrayLike] = (), curve: Callable[[jax.Array], jax.Array] | None = None) -> None:
        self.errors, self.curve = errors, curve

    def describes(self, function: "AngleFunction") -> bool:
        """Whether the function still holds these errors. JAX hands the mark on to whatever it builds from it."""
        return all(
            ours is theirs or (is_concrete((ours, theirs)) and np.array_equal(ours, theirs))
            for ours, theirs in zip(self.errors, jax.tree.leaves(function), strict=True)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ErrorCurve)

    def __hash__(self) -> int:
        return 0

    def serialised(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        if is_concrete(self.errors):
            return type(self), (self.errors, self.curve)
        return type(self), ([np.nan] * len(self.errors), abs)  # describes nothing, since its trace has ended


class AngleFunction(Storable):
    """A π-periodic function. Call it on an array of angles, in radians."""

    is_constant: ClassVar[bool] = False
    is_piecewise_constant: ClassVar[bool] = False
    # The converter makes Equinox set the default on every instance, so that all have one structure.
    _error_curve: ErrorCurve = eqx.field(
        static=True, default=ErrorCurve(), converter=lambda mark: mark, init=False, repr=False
    )

    @numpy_promotion()
    def __call__(self, theta: 'Annotated[ArrayLike, "*batch"]') -> jax.Array:
        check_single(self)
        if self._error_curve.curve is not None:
            if self._error_curve.describes(self):
                return self._error_curve.curve(as_float(theta))
            if not self.is_constant:
                warn(_REBUILT_ERRORS)
        return as_float(self.evaluate(as_float(theta)))

    @hook
    @abc.abstractmethod
    def evaluate(self, theta: Array) -> Array:
        """The values. NumPy angles and parameters give NumPy, so that checks on the host compile nothing."""

    @hook
    def mark_as_errors(self, curve: Callable[[jax.Array], jax.Array]) -> None:
        """Say, of a function that was just built from standard errors, what calling it must give."""
        object.__setattr__(self, "_error_curve", ErrorCurve(jax.tree.leaves(self), curve))

    @hook
    def is_batch(self) -> bool:
        """Whether the leaves have a batch axis, as outside `jax.vmap`."""
        return False

    @hook
    def jumps(self) -> Array:
        """Where the function is discontinuous."""
        return np.zeros(0)

    @hook
    def knots(self) -> Array:
        """Where the function is not smooth, jumps included."""
        return self.jumps()

    @hook
    def harmonics(self) -> int:
        """Roughly how many oscillations quadrature must resolve between knots."""
        return 1

    @hook
    def unscaled(self) -> Self:
        """A function that is zero where this one is, without any parameter that only scales it."""
        return self

    @hook
    def transformed(self, bounds: Bounds, to_real: bool) -> Self:
        """The parameters mapped to the real line, or back to where the function lies within ``bounds``."""
        return self

    @hook
    def times_exp(self, exponent: Profile) -> Self:
        """This function times ``exp(exponent(θ))``, as nearly as its own family allows."""
        return self

    @hook
    def plus(self, term: Profile) -> Self:
        """This function plus ``term(θ)``, as nearly as its own family allows."""
        return self


class Levels(AngleFunction):
    """A function that never leaves the range of its ``values``, each of which holds near one angle."""

    values: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _at_levels(self, profile: Profile) -> Array:
        """``profile`` where each of the values holds."""

    def transformed(self, bounds: Bounds, to_real: bool) -> Self:
        return replace(self, values=(bounds.to_real if to_real else bounds.from_real)(self.values))

    def times_exp(self, exponent: Profile) -> Self:
        return replace(self, values=self.values * jnp.exp(self._at_levels(exponent)))

    def plus(self, term: Profile) -> Self:
        return replace(self, values=self.values + self._at_levels(term))


def _as_number(operation: str) -> Callable[["Constant", object], Array]:
    def method(self: "Constant", other: object) -> Array:
        return getattr(self.values, f"__{operation}__")(other.values if isinstance(other, Constant) else other)

    return method


class Constant(Levels):
    """What a plain number becomes."""

    values: Array
    is_constant: ClassVar[bool] = True
    is_piecewise_constant: ClassVar[bool] = True
    storable: ClassVar[bool] = False

    def evaluate(self, theta: Array) -> Array:
        return namespace(self, theta).broadcast_to(self.values, theta.shape)

    def _at_levels(self, profile: Profile) -> Array:
        return profile(EVEN_ANGLES).mean()

    def is_batch(self) -> bool:
        return np.ndim(self.values) > 0

    def __float__(self) -> float:
        return float(self.values)

    # A model wraps the number that it was given, and the wrapper should still serve as that number.
    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __format__(self, style: str) -> str:
        return format(self.values, style) if style else repr(self)

    __add__, __radd__, __sub__, __rsub__ = map(_as_number, ("add", "radd", "sub", "rsub"))
    __mul__, __rmul__, __truediv__, __rtruediv__ = map(_as_number, ("mul", "rmul", "truediv", "rtruediv"))
    __lt__, __le__, __gt__, __ge__ = map(_as_number, ("lt", "le", "gt", "ge"))

    def __repr__(self) -> str:
        return describe(self.values)


class Custom(AngleFunction):
    """Any JAX callable of angle. Models wrap a bare callable for you; do it yourself to declare ``breaks``.

    The function maps an array of angles in [−π/2, π/2) to an array of the same shape. ``breaks`` lists its
    jumps and kinks, where quadrature must split to stay accurate. If the callable is a pytree, such as an
    Equinox module, its arrays are parameters of the model.

    >>> g2 = Custom(lambda theta: 0.2 + 0.6 * abs(theta) / (np.pi / 2), breaks=[-np.pi / 2, 0])
    >>> print(f"{g2(np.pi / 4):.2f}")
    0.50
    """

    function: UserFunction
    breaks: Array
    storable: ClassVar[bool] = False

    def __init__(self, function: Profile, breaks: ArrayLike = ()) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable; got {function!r}")
        self.function = UserFunction.of(function, ANGLES)
        self.breaks = as_parameter("breaks", breaks, ndim=1)
        REAL.check("breaks", self.breaks)
        # A function that cannot be traced is refused now, and not in some later draw.
        jax.eval_shape(lambda theta: self.function(theta), jax.ShapeDtypeStruct((1024,), float_dtype()))

    def evaluate(self, theta: Array) -> Array:
        wrapped = as_float(wrap_angle(theta))
        values = as_float(self.function(wrapped.ravel()))
        if values.shape not in ((), (theta.size,)):
            raise ValueError(f"a function of angle must return shape ({theta.size},); got {values.shape}")
        return jnp.broadcast_to(values, (theta.size,)).reshape(theta.shape)

    def jumps(self) -> Array:
        return self.breaks

    def harmonics(self) -> int:
        return 6


class Linked(AngleFunction):
    """A smooth rising map of another function, whose shape it shares."""

    @property
    @abc.abstractmethod
    def _inner(self) -> AngleFunction: ...

    @property
    def is_constant(self) -> bool:  # type: ignore[override]
        return self._inner.is_constant

    def is_batch(self) -> bool:
        return self._inner.is_batch()

    def jumps(self) -> Array:
        return self._inner.jumps()

    def knots(self) -> Array:
        return self._inner.knots()

    def harmonics(self) -> int:
        return self._inner.harmonics()


class Exp(Linked):
    """``exp(log(θ))``, for another function of angle ``log``: a topothesy that is positive by construction.

    A change in the unit of length multiplies c(θ) by ``unit^2h(θ)``. That keeps ``Exp(Fourier)`` in its family
    when h is a `Fourier` series, but not `Fourier` itself, so `fit` uses this form where h varies.

    >>> from jaxfields import Fourier
    >>> print(f"{Exp(Fourier(0.0, cos=[1.0]))(0.0):.3f}")
    2.718
    """

    log: AngleFunction

    def __init__(self, log: AngleLike) -> None:
        self.log = as_angle_function("log", log)

    @property
    def _inner(self) -> AngleFunction:
        return self.log

    def evaluate(self, theta: Array) -> Array:
        values = self.log.evaluate(theta)
        return namespace(values).exp(values)

    def times_exp(self, exponent: Profile) -> Self:
        return replace(self, log=self.log.plus(exponent))


class Sigmoid(Linked):
    """``1 / (1 + exp(−logit(θ)))``, for another function of angle: a Hurst index inside (0, 1) by construction.

    So any prior or optimiser may move the parameters of ``logit`` freely. The values stay 1e-6 away from 0 and 1.

    >>> from jaxfields import Fourier
    >>> print(f"{Sigmoid(Fourier(0.0, cos=[0.5]))(0.0):.3f}")
    0.622
    """

    logit: AngleFunction

    def __init__(self, logit: AngleLike) -> None:
        self.logit = as_angle_function("logit", logit)

    @property
    def _inner(self) -> AngleFunction:
        return self.logit

    def evaluate(self, theta: Array) -> Array:
        logits = self.logit.evaluate(theta)
        xp = namespace(logits)
        return 1 / (1 + xp.exp(-xp.clip(logits, -_LARGEST_LOGIT, _LARGEST_LOGIT)))


def as_angle_function(name: str, value: AngleLike) -> AngleFunction:
    if isinstance(value, AngleFunction):
        return value
    return Custom(value) if callable(value) else Constant(as_parameter(name, value))
