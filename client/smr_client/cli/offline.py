"""The commands that read the data and send nothing."""

import json
from pathlib import Path
from typing import Annotated

import typer

from smr_client.cli.context import Data, site_home
from smr_common.protocol.fit_options import FitOptions
from smr_common.runtime.commands import AsJson, Home, with_options

app = typer.Typer()


@app.command()
def inspect(data: Data, as_json: AsJson = False, home: Home = None) -> None:
    """Show how each file or the database is read, and what needs settling."""
    from smr_client.operator_tools.inspection import inspect_folder, render_inspection

    inspection = inspect_folder(data, site_home(home) / "cache")
    print(json.dumps(inspection, indent=2) if as_json else render_inspection(inspection))
    raise typer.Exit(int(bool(inspection["problems"])))


@app.command()
@with_options(FitOptions)
def preview(
    formula: Annotated[str, typer.Argument(help="Such as 'y ~ x'.")],
    data: Data,
    options: FitOptions,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="Try this policy instead of the site's.")] = None,
    survival: Annotated[bool, typer.Option("--survival", help="Preview survival curves instead of a fit.")] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Show, offline, what the first round of a fit would send, and whether the job would wait."""
    from smr_client.operator_tools.preview import preview_at
    from smr_common.kinds.survival.task import SurvivalOptions, survival_of
    from smr_common.protocol.resolution import Draft

    model = survival_of(formula, SurvivalOptions.of(options)) if survival else Draft(formula, options)
    found = preview_at(site_home(home), data, model, policy)
    print(json.dumps(found.printed()) if as_json else found.text())


@app.command(hidden=True)
def local_table(file: Path, kinds: str) -> None:
    from smr_client.operator_tools.local_table import write_columns
    from smr_common.formula.columns import ColumnKind

    write_columns(file, {name: [*map(ColumnKind, wanted)] for name, wanted in json.loads(kinds).items()})
