"""Monte Carlo statistics of an estimator: its bias, its spread and the coverage of its intervals.

They come from fits to repeated draws of the noise. Arrays are (…, repeats, p), and a fit that failed is NaN.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fsmcli.hints import Floats


def covered(interval: Floats, std: Floats, truth: Floats) -> Floats:
    """1 where the `interval`, (2, p), holds the truth, and 0 where it does not. NaN where the fit gave no `std`."""
    lower, upper = interval
    return np.where(np.isnan(std), np.nan, (lower <= truth) & (truth <= upper))


def sampling_statistics(
    estimates: Floats, std: Floats, is_covered: Floats | None, truth: Floats | None
) -> dict[str, Floats]:
    """Each statistic over the repeats, (…, p), by name. The bias and the coverage need the `truth`, (…, p).

    If the fits report their uncertainty correctly, `mean_std` equals `spread`, and `coverage` equals the level of the
    intervals. Pass the fits that did not converge too: to drop them would make a design look better than it is.
    """
    with _missing_values_allowed():
        statistics = {
            "mean_estimate": np.nanmean(estimates, axis=-2),
            "spread": np.nanstd(estimates, axis=-2, ddof=1),
            "mean_std": np.sqrt(np.nanmean(std**2, axis=-2)),
        }
        if is_covered is not None and truth is not None:
            statistics["bias"] = statistics["mean_estimate"] - truth
            statistics["coverage"] = np.nanmean(is_covered, axis=-2)
    return statistics


def median_of_fits(values: Floats) -> Floats:
    """The median along the first axis, over the fits that have a value."""
    with _missing_values_allowed():
        return np.asarray(np.nanmedian(values, axis=0))


def pool_nodes(statistic: str, values: Floats, labels: Sequence[str], fields: Sequence[str]) -> dict[str, float]:
    """A statistic, (p,), as one number for each scalar and for each field.

    `fields` has, for each of the `labels`, the field whose node it is, or ''. A field gets the mean of its nodes'
    coverage, the root mean square of any other statistic, and no estimate.
    """
    field_of = np.array(fields, dtype=str)
    pooled = {label: value for label, field, value in zip(labels, fields, values, strict=True) if not field}
    if statistic == "mean_estimate":
        return pooled
    with _missing_values_allowed():
        for field in dict.fromkeys(field_of[field_of != ""]):
            nodes = values[field_of == field]
            if statistic == "coverage":
                pooled[field] = np.nanmean(nodes)
            else:
                pooled[field] = np.sqrt(np.nanmean(nodes**2))
    return pooled


@contextmanager
def _missing_values_allowed() -> Iterator[None]:
    """A statistic of no values is NaN, and NumPy need not warn of it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
