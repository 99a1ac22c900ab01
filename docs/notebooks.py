"""A hook for mkdocs: it makes a page of each notebook, with its stored output, and typesets formulas as MathML."""

import html
import json
import pathlib
import re

import latex2mathml.converter
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

FOLDER = pathlib.Path(__file__).parents[1] / "notebooks"


def _output(output: dict) -> str:
    data = output.get("data", {"text/plain": output.get("text", "")})
    if "image/png" in data:
        return f"![The cell's figure](data:image/png;base64,{''.join(data['image/png']).strip()})"
    if "application/vnd.jupyter.widget-view+json" in data:
        return "*The sliders appear when you run this notebook.*"
    return "".join(data["text/html"]) if "text/html" in data else f"```text\n{''.join(data['text/plain']).strip()}\n```"


def _cell(cell: dict) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return source.replace("](../docs/", "](../").replace(".ipynb)", ".md)")
    return "\n\n".join([f"```python\n{source}\n```", *map(_output, cell["outputs"])])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(FOLDER.glob("*.ipynb")):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        page = "\n\n".join([*map(_cell, cells), f"[Download this notebook]({path.name}) to run it."])
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the repository the notebooks lie beside the docs, and in the site within them."""
    return re.sub(r"\]\(\.\./((?:\.\./)*notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(page_html: str, **_: object) -> str:
    def typeset(found: re.Match[str]) -> str:
        return latex2mathml.converter.convert(
            html.unescape(found[2]), display="block" if found[1] == "div" else "inline"
        )

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, page_html, flags=re.DOTALL)
