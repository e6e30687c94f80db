"""Write the data of configs/epidemic.yaml: `python -m tools.epidemic_data`.

The epidemic is integrated by SciPy, and not by fsm.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from fsmcli.hints import Floats

TRUTH = {"R0": 1.8, "I0": 20.0, "rho": 0.1, "k": 30.0}
POPULATION = 200_000
LATENT_DAYS = 3
INFECTIOUS_DAYS = 4
DAYS = np.arange(7, 134, 7)

_SEED = 1


def weekly_cases(reproduction_number: float, first_infectious: float, reported_share: float) -> Floats:
    """The mean number of cases that are reported in the week before each of `DAYS`."""

    def rates(_: float, state: Floats) -> list[float]:
        susceptible, exposed, infectious, _ = state
        infections = reproduction_number / INFECTIOUS_DAYS * susceptible * infectious / POPULATION
        onsets = exposed / LATENT_DAYS
        return [-infections, infections - onsets, onsets - infectious / INFECTIOUS_DAYS, onsets]

    start = [POPULATION - first_infectious, 0, first_infectious, 0]
    run = solve_ivp(rates, (0, DAYS[-1]), start, "DOP853", t_eval=[0, *DAYS], rtol=1e-10, atol=1e-10)
    return reported_share * np.diff(run.y[-1])


def table() -> str:
    means = weekly_cases(TRUTH["R0"], TRUTH["I0"], TRUTH["rho"])
    counts = np.random.default_rng(_SEED).negative_binomial(TRUTH["k"], TRUTH["k"] / (TRUTH["k"] + means))
    return "day,cases\n" + "".join(f"{day},{count}\n" for day, count in zip(DAYS, counts, strict=True))


if __name__ == "__main__":
    (Path(__file__).parents[1] / "configs" / "epidemic_cases.csv").write_text(table(), encoding="utf-8")
