"""Numbering the rows of a table that agree in some columns."""

import numpy as np

from fsmcli.hints import Floats, Ints


def groups_of(*columns: Floats | Ints) -> Ints:
    """Number the rows so that those which agree in all these columns have the same number, in sorted order."""
    table = np.nan_to_num(np.column_stack(columns))
    order = np.lexsort(table.T[::-1])
    groups = np.zeros(len(table), dtype=int)
    groups[order] = run_numbers(run_starts(*table[order].T))
    return groups


def run_starts(*columns: Floats | Ints) -> Ints:
    """Where each run of rows that agree in all the columns begins, and where the last one ends."""
    is_edge = np.ones(len(columns[0]) + 1, dtype=bool)
    is_edge[1:-1] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.flatnonzero(is_edge)


def run_numbers(starts: Ints) -> Ints:
    """The run to which each row belongs."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def occurrences(groups: Ints) -> Ints:
    """How many earlier rows are of the same group."""
    order = np.argsort(groups, kind="stable")
    starts = run_starts(groups[order])
    counts = np.zeros(len(groups), dtype=int)
    counts[order] = np.arange(len(groups)) - starts[run_numbers(starts)]
    return counts
