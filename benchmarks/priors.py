"""The relative error of the recovered initial field at 10% noise: the median of five draws."""

import numpy as np

from benchmarks.common import CONFIGS, Row
from fsmcli import Experiment

LIMITS = {
    "burgers": {(0.01, 0.05): 0.04, (0.01, 0.35): 0.045, (0.25, 0.5): 0.15, (0.5, 1): 0.25},
    "advection_diffusion": {(0.01, 0.05): 0.012, (0.1, 0.2): 0.03, (0.25, 0.5): 0.10, (0.5, 1): 0.32},
}


def median_error(config, times):
    result = Experiment(CONFIGS / f"{config}.yaml", [f"place={{times: {list(times)}}}", "study={repeats: 5}"]).study()
    return np.median(result["study/relative_error"])


def rows():
    for config, limits in LIMITS.items():
        for times, limit in limits.items():
            tuned, truncated = median_error(f"{config}_prior", times), median_error(config, times)
            measured = f"{tuned:.3f} with `prior: auto`, {truncated:.3f} with the truncated SVD"
            yield Row(f"`{config}` at {times}", measured, f"≤ {limit}", tuned <= limit)
