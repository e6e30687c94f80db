"""The printed summary of `fsm study`."""

from fsmcli.cli.layout import format_value, labelled_values, table
from fsmcli.cli.summaries.common import Summary, list_at, mapping_at, nonzero, percent, rough, shard_notice

# An unknown gets a row in the table of statistics if a case has any of these values for it.
_MAIN_STATISTICS = ("predicted_std", "estimate", "relative_error")


def describe_study(summary: Summary) -> list[str]:
    """Describe each case of a study, and the statistics of each unknown over the noise draws of that case."""
    case_rows = []
    statistics_rows = []
    for number, case in enumerate(list_at(summary, "cases"), 1):
        case_rows.append(_case_row(number, case))
        for name in _unknowns_with_statistics(case):
            statistics_rows.append(_statistics_row(number, case, name))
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


def _unknowns_with_statistics(case: Summary) -> list[str]:
    statistics = [mapping_at(case, key) for key in _MAIN_STATISTICS]
    names = dict.fromkeys(name for statistic in statistics for name in statistic)
    return [name for name in names if any(statistic.get(name) is not None for statistic in statistics)]


def _statistics_row(number: int, case: Summary, name: str) -> Summary:
    bias = None
    if case["fits"] > 1:  # The error of a single fit says nothing about bias.
        bias = mapping_at(case, "bias").get(name)
    return {
        "case": number,
        "unknown": name,
        "mean estimate": mapping_at(case, "estimate").get(name),
        "median relative error": rough(mapping_at(case, "relative_error").get(name)),
        "bias": rough(bias),
        "spread": rough(mapping_at(case, "spread").get(name)),
        "predicted std": rough(mapping_at(case, "predicted_std").get(name)),
        "95% intervals cover": percent(mapping_at(case, "coverage").get(name)),
    }
