"""Short, readable text for pytrees of parameters."""

import dataclasses
import html
import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Protocol, cast

import jax
import numpy as np

from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import Pytree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def describe(value: object) -> str:
    """Small arrays by value, large or traced ones by shape, anything else by its ``repr``."""
    if isinstance(value, tuple):
        return f"({', '.join(map(describe, value))})"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if not is_concrete(value) or value.size > 32:
        return f"<array {tuple(value.shape)}>"
    if value.ndim == 0:
        return f"{float(np.asarray(value)):.4g}"
    return f"[{', '.join(map(describe, np.asarray(value)))}]"


def html_table(title: str, rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """What a notebook shows. All the text is escaped, and its dollar signs start no formula."""

    def cell(tag: str, text: str) -> str:
        return f'<{tag} style="text-align: left">{html.escape(text).replace("$", "<span>$</span>")}</{tag}>'

    lines = (f"<tr>{cell('th', first)}{''.join(cell('td', text) for text in rest)}</tr>" for first, *rest in rows)
    table = f"<table>{cell('caption', title)}{''.join(lines)}</table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{"".join(cell("p", note) for note in notes)}</div>'


class _Printer(Protocol):
    """IPython's pretty printer."""

    def text(self, text: str, /) -> None: ...


class Printable(Pytree):
    """A pytree that prints as the call that would make it."""

    def __repr__(self) -> str:
        fields = (field.name for field in dataclasses.fields(self) if field.repr)
        arguments = ", ".join(f"{name}={describe(getattr(self, name))}" for name in fields)
        return f"{type(self).__name__}({arguments})"

    def _repr_html_(self) -> str:
        fields = (field.name for field in dataclasses.fields(self) if field.repr and not field.name.startswith("_"))
        values = {name: getattr(self, name) for name in fields}
        return html_table(
            type(self).__name__, [(name, describe(value)) for name, value in values.items() if value is not None]
        )

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(repr(self))


def figures(name: str) -> Callable[..., "Figure"]:
    """The function of `jaxfields.plot.results` behind a result's ``plot`` method.

    It is looked up when it is called, so that results need no matplotlib, and the layers below `plot` do not import it.
    """
    return cast(Callable[..., "Figure"], getattr(importlib.import_module("jaxfields.plot.results"), name))
