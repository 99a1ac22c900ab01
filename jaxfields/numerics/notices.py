"""Warnings and refusals. Each carries a ``kind``, such as ``"blur"``, so that no code has to match its wording."""

import warnings
from typing import Self


class Notice(str):
    """A sentence that a result lists among its warnings. It is ordinary text, with a ``kind``."""

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.kind = kind
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.kind, str(self))


class FieldWarning(UserWarning):
    """A `Notice` that was issued as a Python warning."""

    @property
    def kind(self) -> str:
        return self.args[0].kind


def warn(notice: Notice, stacklevel: int = 2) -> None:
    """Issue a notice. ``stacklevel`` counts from the caller, as in `warnings.warn`."""
    warnings.warn(FieldWarning(notice), stacklevel=stacklevel + 1)


class Refusal(ValueError):
    """An error whose ``advice`` is for Python callers. The command line gives its own for that ``kind``."""

    def __init__(self, kind: str, cause: str, advice: str = "") -> None:
        super().__init__(kind, cause, advice)
        self.kind, self.cause, self.advice = kind, cause, advice

    def __str__(self) -> str:
        return "; ".join(filter(None, [self.cause, self.advice]))
