"""The printed summary of `fsm check`."""

from fsmcli.cli.layout import table
from fsmcli.cli.summaries.common import Summary, list_at

_OUTCOME_WORDS = {True: "passed", False: "FAILED", None: "skipped"}


def describe_check(summary: Summary) -> list[str]:
    """Say what was read, how much memory a run needs, and how each numerical check ended."""
    lines = list(list_at(summary, "read"))
    memory_bytes = summary.get("memory_bytes")
    if memory_bytes is not None:
        lines.append(f"Memory needed: about {memory_bytes / 1e6:,.0f} MB")
    if (log_likelihood := summary.get("log_likelihood")) is not None:
        lines.append(f"At the first guess: log-likelihood {log_likelihood:.8g}, chi-square {summary['chi2']:.8g}")
    if grid_error := summary.get("grid_error_detail"):
        lines.append(f"Grid's error: {grid_error}")
    rows = [
        {"check": check.get("name"), "outcome": _OUTCOME_WORDS[check.get("passed")], "detail": check.get("detail")}
        for check in list_at(summary, "checks")
    ]
    return lines + table(rows)
