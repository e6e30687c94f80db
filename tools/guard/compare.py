"""The differences between two recorded outcomes, which are trees of dicts, lists, arrays and plain values."""

import numpy as np

LONGEST_SHOWN = 300


def differences(before, after, path=""):
    """A line for each place where the two are not exactly the same. The order of keys counts."""
    if isinstance(before, dict) and isinstance(after, dict):
        if list(before) != list(after):
            yield f"{path}: the keys {shown(list(before))} became {shown(list(after))}"
        for key in before:
            if key in after:
                yield from differences(before[key], after[key], f"{path}/{key}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            yield from differences(old, new, f"{path}[{index}]")
    elif isinstance(before, np.ndarray) and isinstance(after, np.ndarray):
        yield from array_differences(before, after, path)
    elif type(before) is not type(after) or repr(before) != repr(after):
        yield f"{path}: {shown(before)} became {shown(after)}"


def array_differences(before, after, path):
    if before.shape != after.shape or before.dtype != after.dtype:
        yield f"{path}: {before.dtype}{before.shape} became {after.dtype}{after.shape}"
    elif before.dtype.kind != "f":
        if not np.array_equal(before, after):
            yield f"{path}: {shown(before.tolist())} became {shown(after.tolist())}"
    elif not np.array_equal(before, after, equal_nan=True):
        change = np.abs(np.nan_to_num(after) - np.nan_to_num(before)).max()
        yield f"{path}: values as large as {np.abs(np.nan_to_num(before)).max():.3g} moved by up to {change:.3g}"


def shown(value):
    return repr(value)[:LONGEST_SHOWN]
