"""Present a result to the user: write its design file, draw its figures, and print its summary."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fsmcli.cli import terminal
from fsmcli.cli.design_file import write_design
from fsmcli.cli.layout import align_columns, wrap_to_terminal
from fsmcli.cli.options import Delivery, ExitCode
from fsmcli.cli.progress import reporting_step
from fsmcli.cli.summaries import describe
from fsmcli.errors import FsmError
from fsmcli.results.result import Result, open_result


class _Figures(NamedTuple):
    """The paths of the figures that were drawn, and a warning for each figure that failed."""

    paths: list[str]
    failures: list[str]


def deliver(result: Result, delivery: Delivery) -> ExitCode:
    """Report a new result. If it has been saved at `delivery.output`, put its design and figures beside it."""
    output = delivery.output
    prints_tables = not (delivery.as_json or delivery.quiet)
    warnings = list(result.warnings)
    files: dict[str, Any] = {"output": None, "design": None, "figures": []}

    if output:
        files["output"] = str(output)
        try:
            design_path = write_design(result, output)
            if design_path:
                files["design"] = str(design_path)
        except (FsmError, OSError) as error:
            warnings.append(f"the design was not written: {error}")
    if prints_tables:
        _print_tables(result)
    if output:
        # With no formats, this only removes the figures of the result that was replaced.
        figures = _draw(result, _figure_folder(output), delivery)
        files["figures"] = figures.paths
        warnings += figures.failures
        if prints_tables:
            _print_saved_files(output, files["design"], len(figures.paths))
    _print_outcome(result, files, warnings, delivery.as_json)
    if result.failure:
        return ExitCode.NUMERICAL_FAILURE
    return ExitCode.DONE


def show_saved(path: Path, as_json: bool) -> None:
    """Print the summary of a result file, for `fsm show`."""
    result = open_result(path)
    if not as_json:
        provenance = result.provenance
        status = "failed" if result.failure else "complete"
        rows = [("command", provenance.command), ("seed", str(provenance.seed)), ("fsm", provenance.versions["fsm"])]
        _print_section(f"{provenance.name} ({status})", align_columns(rows))
        _print_tables(result)
    _print_outcome(result, {"output": str(path)}, result.warnings, as_json)


def plot_saved(path: Path, delivery: Delivery) -> ExitCode:
    """Draw the figures of a result file, for `fsm plot`. Here a figure that fails makes the command fail."""
    folder = delivery.output or _figure_folder(path)
    figures = _draw(open_result(path), folder, delivery)
    warnings = figures.failures
    if not figures.paths and not figures.failures:
        warnings = ["this result has nothing to draw"]
    for warning in warnings:
        terminal.print_warning(warning)
    if delivery.as_json:
        terminal.print_json({"output": str(folder), "figures": figures.paths, "warnings": warnings})
    elif figures.paths and not delivery.quiet:
        terminal.print_result("\n".join(figures.paths))
    if figures.failures:
        return ExitCode.OTHER_FAILURE
    return ExitCode.DONE


def _figure_folder(output: Path) -> Path:
    """Return the result's path without its suffix. If it has none, add one so that the two names differ."""
    if output.suffix:
        return output.with_suffix("")
    return output.with_suffix(".figures")


def _draw(result: Result, folder: Path, delivery: Delivery) -> _Figures:
    try:
        with reporting_step("Drawing the figures", delivery):
            from fsmcli.figures import draw

            drawn = draw(result, folder, delivery.formats)
    except Exception as error:  # Not even a broken Matplotlib may fail a run whose result is saved.
        return _Figures(paths=[], failures=[f"the figures were not drawn: {error}"])
    return _Figures(paths=[str(path) for path in drawn.paths], failures=list(drawn.failures))


def _print_tables(result: Result) -> None:
    for stage, summary in result.summary.items():
        _print_section(stage.capitalize(), describe(stage, summary))


def _print_saved_files(output: Path, design_path: str | None, figure_count: int) -> None:
    rows = [("result", str(output))]
    if design_path:
        rows.append(("design", design_path))
    if figure_count:
        rows.append(("figures", f"{_figure_folder(output)} ({figure_count} files)"))
    _print_section("Saved", align_columns(rows))


def _print_section(title: str, lines: Sequence[str]) -> None:
    """Print a bold title, the indented lines, and then a blank line."""
    terminal.print_result(title, bold=True)
    indented = [f"  {line}".rstrip() for line in lines]
    terminal.print_result("".join(f"{wrap_to_terminal(line)}\n" for line in indented))


def _print_outcome(result: Result, files: dict[str, Any], warnings: Sequence[str], as_json: bool) -> None:
    """Print the warnings and any failure. With `as_json`, also print the JSON object, which starts with `files`."""
    for warning in warnings:
        terminal.print_warning(warning)
    if result.failure:
        terminal.print_error(result.failure)
    if as_json:
        report = files | {"warnings": list(warnings)}
        if result.failure:
            report["error"] = result.failure
        terminal.print_json(report | result.summary)
