"""The command line. Commands import the library only when they run, so that ``--help`` answers at once."""

from typing import Annotated

import typer

import jaxfields
from jaxfields.cli.analyze import analyze
from jaxfields.cli.check import check
from jaxfields.cli.compare import compare
from jaxfields.cli.demo import demo
from jaxfields.cli.ensemble import ensemble
from jaxfields.cli.restore import restore
from jaxfields.cli.running import Command
from jaxfields.cli.simulate import simulate

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for _command in (demo, analyze, compare, restore, simulate, ensemble, check):
    app.command(cls=Command)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxfields {jaxfields.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate anisotropic fractal random fields, and fit them to data. Start with: jaxfields demo"""


def main() -> None:
    app(prog_name="jaxfields")
