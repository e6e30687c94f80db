"""The printed summary of `fsm sweep`."""

from fsmcli.cli.layout import labelled_values, table
from fsmcli.cli.summaries.common import Summary, list_at, shard_notice

# The summary describes these pairs of observation times.
_PAIR_NAMES = ("best", "best_in_window", "rule", "chosen")

# Each key of such a pair is printed under this title.
_COLUMN_TITLES = {
    "times": "times",
    "log_det": "log det G",
    "log_det_posterior": "log det with priors",
    "rank": "rank",
    "kept": "directions kept",
    "estimate_sensitivity_norm": "norm of dc/dz",
    "posterior_variance": "posterior variance",
}


def describe_sweep(summary: Summary) -> list[str]:
    """Describe the grid of pairs of times, and compare its best pair with the pairs that placement gives."""
    return shard_notice(summary) + _overview(summary) + _pair_table(summary)


def _overview(summary: Summary) -> list[str]:
    return labelled_values(
        {
            "grid": " x ".join(str(size) for size in list_at(summary, "shape")),
            "controls": summary.get("controls"),
            "outputs": summary.get("outputs"),
            "modes of each field": summary.get("modes"),
            "linearized at": summary.get("linearized_at"),
            "pairs with singular G": summary.get("singular"),
            "best by": _COLUMN_TITLES.get(summary.get("criterion", "")),
        }
    )


def _pair_table(summary: Summary) -> list[str]:
    rows = []
    for name in _PAIR_NAMES:
        pair = summary.get(name)
        if pair:
            values = {title: pair.get(key) for key, title in _COLUMN_TITLES.items()}
            rows.append({"pair": name.replace("_", " "), **values})
    return table(rows)
