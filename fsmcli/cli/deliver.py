"""A saved result to the user: its design file, its figures, and its summary as tables or JSON."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fsmcli.cli import terminal
from fsmcli.cli.design_file import write_design
from fsmcli.cli.layout import aligned, fitted
from fsmcli.cli.options import Delivery, ExitCode
from fsmcli.cli.summaries import describe
from fsmcli.errors import FsmError
from fsmcli.results.result import Result, open_result


def deliver(result: Result, delivery: Delivery) -> ExitCode:
    """Add the design and figures to a result that is saved at `delivery.output`, if anywhere."""
    output, design, warnings = delivery.output, None, list(result.warnings)
    tables = not (delivery.as_json or delivery.quiet)
    if output:
        try:
            design = write_design(result, output)
        except (FsmError, OSError) as error:
            warnings.append(f"the design was not written: {error}")
    if tables:
        _print_tables(result)
    figures: list[str] = []
    if output:  # With no formats, this only removes the figures of the result that was replaced.
        figures, failures = _draw(result, _figure_folder(output), delivery.formats)
        warnings += failures
    files = {"output": output and str(output), "design": design and str(design), "figures": figures}
    if tables and output:
        drawn = figures and f"{_figure_folder(output)} ({len(figures)} files)"
        rows = [("result", files["output"]), ("design", files["design"]), ("figures", drawn)]
        _print_section("Saved", aligned([(label, str(path)) for label, path in rows if path]))
    _conclude(result, files, warnings, delivery.as_json)
    return ExitCode.NUMERICAL_FAILURE if result.failure else ExitCode.DONE


def show_saved(path: Path, as_json: bool) -> None:
    result = open_result(path)
    if not as_json:
        source = result.provenance
        made = [("command", source.command), ("seed", str(source.seed)), ("fsm", source.versions["fsm"])]
        _print_section(f"{source.name} ({'failed' if result.failure else 'complete'})", aligned(made))
        _print_tables(result)
    _conclude(result, {"output": str(path)}, result.warnings, as_json)


def plot_saved(path: Path, delivery: Delivery) -> ExitCode:
    """Here the figures are the whole job, so one that fails is an error."""
    folder = delivery.output or _figure_folder(path)
    figures, failures = _draw(open_result(path), folder, delivery.formats)
    warnings = failures if figures or failures else ["this result has nothing to draw"]
    for warning in warnings:
        terminal.warn(warning)
    if delivery.as_json:
        terminal.say_json({"output": str(folder), "figures": figures, "warnings": warnings})
    elif figures and not delivery.quiet:
        terminal.say("\n".join(figures))
    return ExitCode.OTHER if failures else ExitCode.DONE


def _figure_folder(output: Path) -> Path:
    return output.with_suffix("" if output.suffix else ".figures")


def _draw(result: Result, folder: Path, formats: Sequence[str]) -> tuple[list[str], list[str]]:
    """The files drawn, and a warning for each failure."""
    try:
        from fsmcli.figures import draw

        drawn = draw(result, folder, formats)
    except Exception as error:  # Not even a broken Matplotlib may fail a run whose result is saved.
        return [], [f"the figures were not drawn: {error}"]
    return [str(path) for path in drawn.paths], list(drawn.failures)


def _print_tables(result: Result) -> None:
    for stage, summary in result.summary.items():
        _print_section(stage.capitalize(), describe(stage, summary))


def _print_section(title: str, lines: Sequence[str]) -> None:
    terminal.say(title, bold=True)
    terminal.say("".join(fitted(f"  {line}".rstrip()) + "\n" for line in lines))


def _conclude(result: Result, files: dict[str, Any], warnings: Sequence[str], as_json: bool) -> None:
    for warning in warnings:
        terminal.warn(warning)
    if result.failure:
        terminal.complain(result.failure)
    if as_json:
        error = {"error": result.failure} if result.failure else {}
        terminal.say_json({**files, "warnings": list(warnings), **error, **result.summary})
