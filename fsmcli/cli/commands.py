"""The commands, their options and their help."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from fsmcli.cli import examples, options, terminal
from fsmcli.cli.options import Delivery, ExitCode, figure_formats, parse_shard
from fsmcli.cli.startup import loading_numerics
from fsmcli.version import __version__


def _help(description: str, *example_lines: str) -> str:
    """Build a help text that ends with examples. The backspace character tells Typer not to rewrap them."""
    indented = "\n".join(f"  {line}" for line in example_lines)
    return f"{description}\n\n\b\nExample:\n{indented}"


# The help is plain text, because Rich would double the start-up time and read square brackets as markup.
app = typer.Typer(
    help=_help(
        "When and where to observe a dynamical system, what the observations say, and how far to trust it.",
        "fsm init burgers",
        "fsm run burgers.yaml",
    ),
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(requested: bool) -> None:
    if requested:
        terminal.print_result(f"fsm {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Options that come before the command."""


def _add_spec_command(
    name: str, description: str, *example_lines: str, is_batch: bool = False, has_figures: bool = True
) -> None:
    """Add a command that takes a spec, and calls the method of `Experiment` that has the same name.

    Only a batch command offers --shard, --resume and --scheduler. Only a command with figures offers --format.
    """

    def command(
        spec: options.Spec,
        settings: options.Settings = None,
        output: options.Output = None,
        as_json: options.Json = False,
        quiet: options.Quiet = False,
        no_plots: options.NoPlots = False,
        formats: options.Formats = None,
        jobs: options.Jobs = None,
        shard: options.Shard = None,
        resume: options.Resume = False,
        scheduler: options.Scheduler = None,
    ) -> ExitCode:
        parsed_shard = None
        if shard is not None:
            parsed_shard = parse_shard(shard)
        skip_figures = no_plots or not has_figures or parsed_shard is not None
        delivery = Delivery(output, as_json, quiet, figure_formats(formats, skip_figures))
        with loading_numerics(jobs):
            from fsmcli.cli.compute import Request, run_batch, run_stage

        request = Request(name, spec, settings or [], jobs, delivery)
        if is_batch:
            return run_batch(request, parsed_shard, resume, scheduler)
        return run_stage(request)

    if not is_batch:
        _hide_parameters(command, "shard", "resume", "scheduler")
    if not has_figures:
        _hide_parameters(command, "formats")
    register = app.command(name, help=_help(description, *example_lines))
    register(command)


def _hide_parameters(command: Callable[..., object], *names: str) -> None:
    """Remove parameters from the signature that Typer reads. They get no option, and keep their default values."""
    parameters = inspect.signature(command).parameters
    visible = [parameter for name, parameter in parameters.items() if name not in names]
    command.__signature__ = inspect.Signature(visible)  # type: ignore[attr-defined]


_add_spec_command(
    "run",
    "Do every stage that the spec has.\n\nWithout data: place observations, draw them from the truth, and "
    "fit. With data: fit, then place the next observations. Then sweep and study, where the spec has them.",
    "fsm run burgers.yaml",
    "fsm run burgers.yaml --set model.parameters.Re=200 -o re200.h5",
)
_add_spec_command(
    "sensitivities",
    "Compute the forward sensitivities over time.",
    "fsm sensitivities decay.yaml --set linearize=background",
)
_add_spec_command(
    "place",
    "Choose when and where to observe.\n\nThe design is also written as a CSV file, to fill in as data.",
    "fsm place decay.yaml --set place.method=D --set place.count=4",
)
_add_spec_command(
    "invert",
    "Estimate the unknowns, with their uncertainty.",
    "fsm invert decay.yaml --set data.file=measured.csv --json",
)
_add_spec_command(
    "sweep", "Map what each pair of observation times would tell.", "fsm sweep decay.yaml --format pdf", is_batch=True
)
_add_spec_command(
    "study",
    "Repeat the fit over varied spec keys and noise draws.",
    "fsm study burgers_study.yaml --jobs 4",
    "fsm study burgers_study.yaml --shard 2/8 --resume",
    is_batch=True,
)
_add_spec_command(
    "check",
    "Validate a spec and its data, and test its numerics.\n\nSays what was read, tests the sensitivities "
    "and the step size, and estimates the memory needed. Writes a file only with -o.",
    "fsm check decay.yaml",
    has_figures=False,
)


@app.command(help=_help("Print the summary of a saved result.", "fsm show outputs/burgers.h5 --json"))
def show(result: options.ResultFile, as_json: options.Json = False) -> None:
    from fsmcli.cli.deliver import show_saved

    show_saved(result, as_json)


@app.command(help=_help("Draw the figures of a saved result.", "fsm plot outputs/burgers.h5 --format svg"))
def plot(
    result: options.ResultFile,
    folder: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Where to draw, by default beside the result."),
    ] = None,
    formats: options.Formats = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> ExitCode:
    with loading_numerics():
        from fsmcli.cli.deliver import plot_saved

    return plot_saved(result, Delivery(folder, as_json, quiet, figure_formats(formats)))


@app.command(help=_help("Join the shards of a sweep or study.", "fsm merge outputs/*.shard-*.h5 -o study.h5"))
def merge(
    shards: Annotated[list[Path], typer.Argument(metavar="SHARD...", help="Every shard, in any order, or a pattern.")],
    output: options.Output,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    no_plots: options.NoPlots = False,
    formats: options.Formats = None,
) -> ExitCode:
    delivery = Delivery(output, as_json, quiet, figure_formats(formats, no_plots))
    with loading_numerics():
        from fsmcli.cli.compute import run_merge

    return run_merge(shards, delivery)


@app.command(help=_help("List the examples, or copy one into this folder.", "fsm init", "fsm init burgers"))
def init(
    name: Annotated[
        str | None, typer.Argument(metavar="[EXAMPLE]", help="The one to copy.", autocompletion=examples.names)
    ] = None,
) -> None:
    if name is None:
        examples.list_all()
    else:
        examples.copy(name, Path())


@app.command(
    "import",
    help=_help(
        "Turn an SBML model or a PEtab problem into a spec.\n\nThe measurements of a problem are written beside the "
        "spec, as SPEC_data.csv. No file is overwritten.",
        "fsm import model.xml -o model.yaml",
        "fsm import petab/problem.yaml -o fit.yaml",
    ),
)
def import_(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="An SBML file, or the YAML file of a PEtab problem.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="SPEC", help="The spec to write, by default named as FILE is."),
    ] = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    from fsmcli.cli.importing import run_import

    run_import(source, output, as_json, quiet)


@app.command(help=_help("Print the spec's JSON Schema, for editors.", "fsm schema > fsm.schema.json"))
def schema() -> None:
    from fsmcli.spec.load import json_schema

    terminal.print_json(json_schema())
