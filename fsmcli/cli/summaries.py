"""Each stage's summary as a few readable lines. Any key may be absent or null."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from fsmcli.cli.layout import facts, table, text

Summary = Mapping[str, Any]

# Enough digits for an uncertainty, which is itself uncertain.
_ROUGH = 3

# Beyond this a correlation makes the two standard errors misleading when read alone.
_STRONG_CORRELATION = 0.95

# A certified efficiency is held a little under the true one, which must not turn 100% into 99.9%.
_ROUND_OFF = 1e-8

_PAIR_COLUMNS = {
    "times": "times",
    "log_det": "log det G",
    "log_det_posterior": "log det with priors",
    "rank": "rank",
    "kept": "directions kept",
    "estimate_sensitivity_norm": "norm of dc/dz",
    "posterior_variance": "posterior variance",
}


def describe(stage: str, summary: Summary) -> list[str]:
    return _DESCRIBERS.get(stage, _generic)(summary)


def _generic(summary: Summary) -> list[str]:
    """A table for each list of records, and a line for anything else."""
    tables = {key: value for key, value in summary.items() if _is_records(value)}
    lines = facts({key.replace("_", " "): value for key, value in summary.items() if key not in tables})
    return lines + [line for records in tables.values() for line in table(records)]


def _sensitivities(summary: Summary) -> list[str]:
    get = summary.get
    return facts(
        {
            "controls": get("controls"),
            "outputs": get("outputs"),
            "linearized at": get("linearized_at"),
            "solver": get("solver"),
            "derivatives": get("derivatives"),
            "largest I1": _phrase(("{}", get("I1_max")), ("at t = {}", get("I1_max_time")), joint=" "),
            "peaks of I1 at": get("I1_peaks"),
            "largest I2": get("I2_max"),
            "estimated from probes": get("estimated"),
            "most sensitive": [f"{name} at t = {text(time)}" for name, time in (get("peak_times") or {}).items()],
        }
    )


def _place(summary: Summary) -> list[str]:
    get = summary.get
    readings = get("observations") or []
    observables = list(dict.fromkeys(reading.get("observable") for reading in readings))
    times = Counter(get("times") or [])
    lines = facts(
        {
            "method": _phrase(("{}", get("method")), ("choosing {}", get("choose"))),
            "times": [text(time) + (f" (x{count})" if count > 1 else "") for time, count in times.items()],
            "observations": _phrase(("{}", len(readings) or None), ("of {}", observables), joint=" "),
            "already made": get("given") or None,
            "linearized at": get("linearized_at"),
            "cost": get("cost"),
            "least times needed": get("least_times"),
            "rank": _phrase(("{}", get("rank")), ("of {} controls", get("controls")), joint=" "),
            "log det G": get("log_det"),
            "eigenvalues of G": _rough(get("eigenvalues")),
            "efficiency": _efficiency(summary),
            "certificate": get("certificate"),
            "robust": get("robust"),
            "target variance": get("target_variance") if len(get("target_std") or {}) <= 1 else None,
            "fewest for the precision": get("fewest"),
            **_undetermined(summary),
        }
    )
    notes = ["", *summary["notes"]] if get("notes") else []
    return lines + _design_tables(summary) + notes


def _efficiency(summary: Summary) -> str | None:
    if (bound := _percent(summary.get("efficiency"), _down)) is None:
        return None
    lead = "{}" if bound == _percent(1) else "at least {}"
    return _phrase((lead, bound), ("by {}", summary.get("criterion")), joint=" ")


def _design_tables(summary: Summary) -> list[str]:
    get = summary.get
    sensors = [{"sensor": number, **point} for number, point in enumerate(get("sensors") or [], 1)]
    chosen = get("observations") or [] if get("choose") == "readings" else sensors
    shares = [
        {"time": row.get("time"), "share of the information": _percent(row.get("share"))} for row in get("shares") or []
    ]
    stds = (get("std") or {}) | (get("target_std") or {})
    spread = [{"quantity": name, "predicted std": _rough(std)} for name, std in stds.items()]
    compared = [
        {
            "design": row.get("design"),
            "efficiency at least": _percent(row.get("efficiency"), _down),
            "against chosen": _percent(row.get("relative")),
            "log det G": row.get("log_det"),
            "times": None if sensors else row.get("times") or None,
        }
        for row in get("comparison") or []
    ]
    return table(chosen) + table(shares) + table(spread) + table(compared)


def _invert(summary: Summary) -> list[str]:
    get = summary.get
    outcome = {True: "converged", False: "NOT converged"}.get(get("converged", ""))
    lines = facts(
        {
            "method": get("method"),
            "outcome": _phrase(("{}", outcome), ("iterations: {}", get("iterations")), ("{}", get("stop_reason"))),
            "observations": _phrase(("{}", get("observations")), ("degrees of freedom: {}", get("dof"))),
            "cost": get("cost"),
            "sum of squares": get("rss"),
            "reduced chi-square": _phrase(("{}", _rough(get("reduced_chi2"))), ("p = {}", _rough(get("p_value")))),
            "estimated noise sd": get("noise_sd"),
            "rank": _phrase(("{}", get("rank")), ("{} directions kept", get("kept"))),
            **{f"prior on {name}": prior for name, prior in (get("prior") or {}).items()},
            "on a bound": get("on_bound"),
            "strong correlations": _strong(get("correlation") or {}),
            **_undetermined(summary),
        }
    )
    return lines + table(_estimates(summary)) + table(_field_errors(summary))


def _estimates(summary: Summary) -> list[Summary]:
    def of(key: str, name: str) -> Any:
        return (summary.get(key) or {}).get(name)

    return [
        {
            "unknown": name,
            "estimate": estimate,
            "std": _rough(of("std", name)),
            "95% interval": _span(of("interval", name)),
            "profile interval": _span(of("profile", name)),
            "first guess": of("background", name),
            "truth": of("truth", name),
            "relative error": _rough(of("relative_error", name)),
        }
        for name, estimate in (summary.get("estimate") or {}).items()
    ]


def _field_errors(summary: Summary) -> list[Summary]:
    before = summary.get("background_error") or {}
    return [
        {"unknown": name, "relative error": _rough(error), "of the first guess": _rough(before.get(name))}
        for name, error in (summary.get("relative_error") or {}).items()
        if name not in (summary.get("estimate") or {})
    ]


def _sweep(summary: Summary) -> list[str]:
    get = summary.get
    lines = facts(
        {
            "grid": " x ".join(map(str, get("shape") or [])),
            "controls": get("controls"),
            "outputs": get("outputs"),
            "modes of each field": get("modes"),
            "linearized at": get("linearized_at"),
            "pairs with singular G": get("singular"),
            "best by": _PAIR_COLUMNS.get(get("criterion", "")),
        }
    )
    pairs = [
        {"pair": name.replace("_", " ")} | {title: summary[name].get(key) for key, title in _PAIR_COLUMNS.items()}
        for name in ("best", "best_in_window", "rule", "chosen")
        if get(name)
    ]
    return _shard(summary) + lines + table(pairs)


def _study(summary: Summary) -> list[str]:
    get = summary.get
    lines = facts(
        {
            "cases": len(cases := get("cases") or []) or None,
            "draws in each": get("repeats") if get("fits") else None,
            "failed": get("failed") or None,
            "not converged": get("unconverged") or None,
        }
    )
    outcomes = [
        {
            "case": number,
            **{key: text(value) for key, value in case["values"].items()},
            "observed at": None if case["values"].get("place.times") else case.get("times"),
            "log det G": case.get("log_det"),
            "iterations": case.get("iterations"),
            "failed": case.get("failed") or None,
            "not converged": case.get("unconverged") or None,
        }
        for number, case in enumerate(cases, 1)
    ]
    spreads = [row for number, case in enumerate(cases, 1) for row in _case_rows(number, case)]
    return _shard(summary) + lines + table(outcomes) + table(spreads)


def _case_rows(number: int, case: Summary) -> list[Summary]:
    def of(key: str, name: str) -> Any:
        return (case.get(key) or {}).get(name)

    keys = ("predicted_std", "estimate", "relative_error")
    return [
        {
            "case": number,
            "unknown": name,
            "mean estimate": of("estimate", name),
            "median relative error": _rough(of("relative_error", name)),
            "bias": _rough(of("bias", name)) if case["fits"] > 1 else None,
            "spread": _rough(of("spread", name)),
            "predicted std": _rough(of("predicted_std", name)),
            "95% intervals cover": _percent(of("coverage", name)),
        }
        for name in dict.fromkeys(name for key in keys for name in case.get(key) or {})
        if any(of(key, name) is not None for key in keys)
    ]


def _shard(summary: Summary) -> list[str]:
    if not (shard := summary.get("shard")):
        return []
    tasks = f"{summary['tasks']} of {summary['all_tasks']} tasks"
    return [f"Shard {shard[0]} of {shard[1]}, with {tasks}. Join the shards with fsm merge."]


def _check(summary: Summary) -> list[str]:
    verdicts = {True: "passed", False: "FAILED", None: "skipped"}
    checks = [
        {"check": row.get("name"), "outcome": verdicts[row.get("passed")], "detail": row.get("detail")}
        for row in summary.get("checks") or []
    ]
    size = summary.get("memory_bytes")
    memory = [] if size is None else [f"Memory needed: about {size / 1e6:,.0f} MB"]
    return [*(summary.get("read") or []), *memory, *table(checks)]


def _undetermined(summary: Summary) -> Summary:
    return {"undetermined": summary.get("undetermined"), "combinations": summary.get("combinations")}


def _strong(correlation: Mapping[str, Mapping[str, float | None]]) -> list[str]:
    return [
        f"{first} and {second} ({value:.4f})"
        for first, row in correlation.items()
        for second, value in row.items()
        if first < second and value is not None and abs(value) > _STRONG_CORRELATION
    ]


def _phrase(*parts: tuple[str, Any], joint: str = ", ") -> str:
    """Each template filled with its value, where that is known."""
    return joint.join(template.format(text(value)) for template, value in parts if value not in (None, []))


def _rough(value: Any) -> str | None:
    return None if value is None else text(value, _ROUGH)


def _percent(share: float | None, rounding: Callable[[float], int] = round) -> str | None:
    return None if share is None else f"{rounding(share * 1000) / 10}%"


def _down(value: float) -> int:
    return math.floor(value * (1 + _ROUND_OFF))


def _span(ends: list[float | None] | None) -> str | None:
    """An interval. An end that was not found is open."""
    if not ends:
        return None
    return " to ".join("open" if end is None else text(end) for end in ends)


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, Mapping) for item in value)


_DESCRIBERS: dict[str, Callable[[Summary], list[str]]] = {
    "sensitivities": _sensitivities,
    "place": _place,
    "invert": _invert,
    "sweep": _sweep,
    "study": _study,
    "check": _check,
}
