"""The printed summary of `fsm study`."""

from fsmcli.cli.layout import format_value, labelled_values, table
from fsmcli.cli.summaries.common import Summary, by_unknown, list_at, nonzero, percent, rough, shard_notice

# An unknown gets a row in the table of statistics if a case has any of these values for it.
_MAIN_COLUMNS = ("predicted std", "mean estimate", "median relative error")


def describe_study(summary: Summary) -> list[str]:
    """Describe each case of a study, and the statistics of each unknown over the noise draws of that case."""
    case_rows = []
    statistics_rows = []
    for number, case in enumerate(list_at(summary, "cases"), 1):
        case_rows.append(_case_row(number, case))
        statistics_rows += _statistics_rows(number, case)
    return shard_notice(summary) + _overview(summary) + table(case_rows) + table(statistics_rows)


def _overview(summary: Summary) -> list[str]:
    draws = None
    if summary.get("fits"):
        draws = summary.get("repeats")
    return labelled_values(
        {
            "cases": nonzero(len(list_at(summary, "cases"))),
            "draws in each": draws,
            "failed": nonzero(summary.get("failed")),
            "not converged": nonzero(summary.get("unconverged")),
        }
    )


def _case_row(number: int, case: Summary) -> Summary:
    varied_values = case["values"]
    times = case.get("times")
    if varied_values.get("place.times"):
        times = None  # The times already have a column, as a varied key.
    return {
        "case": number,
        **{key: format_value(value) for key, value in varied_values.items()},
        "already made": case.get("given"),
        "next at" if case.get("given") else "observed at": times,
        "log det G": case.get("log_det"),
        "iterations": case.get("iterations"),
        "failed": nonzero(case.get("failed")),
        "not converged": nonzero(case.get("unconverged")),
    }


def _statistics_rows(number: int, case: Summary) -> list[Summary]:
    columns = {
        "mean estimate": by_unknown(case, "estimate"),
        "median relative error": by_unknown(case, "relative_error", rough),
        # The error of a single fit says nothing about bias.
        "bias": by_unknown(case, "bias", rough) if case["fits"] > 1 else {},
        "spread": by_unknown(case, "spread", rough),
        "predicted std": by_unknown(case, "predicted_std", rough),
        "95% intervals cover": by_unknown(case, "coverage", percent),
    }
    main_columns = [columns[title] for title in _MAIN_COLUMNS]
    rows: list[Summary] = []
    for name in dict.fromkeys(name for column in main_columns for name in column):
        if any(column.get(name) is not None for column in main_columns):
            values = {title: column.get(name) for title, column in columns.items()}
            rows.append({"case": number, "unknown": name, **values})
    return rows
