"""The spacing of the output times, for a spec whose data bring their own times."""

import math
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from fsmcli.spec.schema.model import Span

_LEAST_INTERVALS = 100
_ROUND_DIGITS = (5, 2, 1)
_ROUND_OFF = 1e-9


def default_step(time: dict[str, Any]) -> float:
    """The longest step of 1, 2 or 5 times a power of ten that cuts the span into at least 100 intervals.

    A span that is wrong gets any step, as its own problem is reported.
    """
    with suppress(ValidationError):
        span = Span.model_validate(time | {"step": 1})
        longest = (span.end - span.start) / _LEAST_INTERVALS * (1 + _ROUND_OFF)
        if 0 < longest < math.inf:
            exponent = math.floor(math.log10(longest))
            steps = (float(f"{digit}e{exponent}") for digit in _ROUND_DIGITS)
            return next((step for step in steps if step <= longest), longest)
    return 1.0
