"""Warnings and refusals. Each carries a ``kind``, such as ``"blur"``, so that no code has to match its wording."""

import contextlib
import contextvars
import inspect
import threading
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Self, cast


class Notice(str):
    """A sentence that a result lists among its warnings. It is ordinary text, with a ``kind``."""

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.kind = kind
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.kind, str(self))


_collected: contextvars.ContextVar[list[Notice] | None] = contextvars.ContextVar("collected", default=None)


class FieldWarning(UserWarning):
    """A `Notice` that was issued as a Python warning."""

    @property
    def kind(self) -> str:
        return self.args[0].kind


def warn(notice: Notice) -> None:
    """Issue a notice, from the line of the user's own code that led to it."""
    if (collected := _collected.get()) is not None:
        collected.append(notice)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_back is not None and _is_library(frame):
        level, frame = level + 1, frame.f_back
    warnings.warn(FieldWarning(notice), stacklevel=level)


def _is_library(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("jaxfields", "jax", "equinox", "contextlib") and not frame.f_code.co_filename.startswith("<doc")


@contextlib.contextmanager
def collecting() -> Iterator[list[Notice]]:
    """Gather this thread's notices in a list, and issue none."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def ignoring(category: type[Warning] = Warning, message: str = "", module: str = "") -> Iterator[None]:
    """Silence another library's warnings in this thread. ``message`` and ``module`` are patterns, as in `warnings`.

    `warnings.catch_warnings` swaps the filters of the whole process, and two threads in it at once leave the wrong ones
    behind. Here one filter is added that no other thread's warning matches, and just that one is taken out again.
    """
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, kind: type) -> bool:
            return threading.get_ident() == thread and issubclass(kind, category)

    silenced = cast(type[Warning], InThisThread("Silenced", (Warning,), {}))
    warnings.filterwarnings("ignore", message, silenced, module)
    filters = cast(list[tuple[object, ...]], warnings.filters)
    try:
        yield
    finally:
        for entry in [entry for entry in filters if entry[2] is silenced]:
            filters.remove(entry)


class Refusal(ValueError):
    """An error whose ``advice`` is for Python callers. The command line gives its own for that ``kind``."""

    def __init__(self, kind: str, cause: str, advice: str = "") -> None:
        super().__init__(kind, cause, advice)
        self.kind, self.cause, self.advice = kind, cause, advice

    def __str__(self) -> str:
        return "; ".join(filter(None, [self.cause, self.advice]))
