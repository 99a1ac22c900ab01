"""A hook for mkdocs: under each list of names in reference.md, it puts their docstrings."""

import functools
import inspect
import re

from mkdocs.structure.pages import Page

import jaxfields
from jaxfields.numerics.contracts import is_hook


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
        and not (member.startswith("_") or is_hook(value, member) or value is jaxfields.Plan)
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
