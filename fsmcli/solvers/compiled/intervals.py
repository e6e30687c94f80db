"""The intervals of a run on which the equations are smooth, as the table that the kernel reads."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.forcing import Forcing

# The columns of the table. The forcing is linear in an interval: its values are followed by as many slopes.
ORIGIN = 0
LENGTH = 1
MARGIN = 2
"""A switch is known only to an instant, so the forcing is never read closer than this to either end."""
FIRST_FORCING = 3


def interval_table(forcing: Forcing, restarts: Floats, start: float, end: float) -> Floats:
    """One row for each interval from `start` to `end`. The increasing `restarts` that lie between divide them."""
    first, last = restarts.searchsorted((start + forcing.instant, end))
    if first >= last and not forcing.inputs:  # As between most events, where the arrays would cost more than the run.
        length = max(end - start, 0)
        margin = min(forcing.instant, length / 4)
        return np.array([[start, length, margin, start + margin, float(end - margin > start + margin)]])
    bounds = np.concatenate([[start], restarts[first:last], [end]])
    origins = bounds[:-1]
    lengths = np.maximum(bounds[1:] - origins, 0)
    margins = np.minimum(forcing.instant, lengths / 4)
    early = forcing.read(origins + margins)
    late = forcing.read(bounds[1:] - margins)
    durations = late[:, :1] - early[:, :1]
    slopes = (late - early) / np.where(durations > 0, durations, np.inf)
    return np.column_stack([origins, lengths, margins, early, slopes])
