"""A hook for mkdocs: under each list of names in reference.md, it puts their docstrings."""

import functools
import inspect
import re

import griffe
from mkdocs.structure.pages import Page

import jaxfields
from jaxfields.numerics.hooks import is_hook


class FenceExamples(griffe.Extension):
    """Markdown would take a doctest's ``>>>`` for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^>>>.*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)


def _directive(name: str) -> str:
    value = functools.reduce(getattr, name.split("."), jaxfields)
    target = f"::: {value.__module__}.{value.__name__}\n"
    if not inspect.isclass(value):
        return target
    methods = [
        member
        for member in dir(value)
        if inspect.isfunction(method := getattr(value, member, None))
        and method.__doc__
        and not (member.startswith("_") or is_hook(value, member) or (value is jaxfields.Plan and member != "at"))
    ]
    return f"{target}    options: {{members: {methods or 'false'}}}\n"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "reference.md":
        return markdown
    return re.sub(
        r"^`.*?`\n(?=\n|\Z)",
        lambda names: "\n".join(map(_directive, re.findall(r"`(.*?)`", names[0]))),
        markdown,
        flags=re.MULTILINE | re.DOTALL,
    )
