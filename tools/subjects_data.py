"""Write the data of configs/subjects.yaml: `python -m tools.subjects_data`.

The concentrations come from the closed form of the one-compartment model (Bateman's function), and not from fsm.
"""

from pathlib import Path

import numpy as np

from fsmcli.hints import Floats

ABSORPTION_RATE = 1.2
VOLUME = 30.0
CLEARANCES = {"S1": 4.0, "S2": 6.5, "S3": 3.0, "S4": 9.0, "S5": 5.0, "S6": 10.0, "S7": 3.5, "S8": 7.5}
LOG_SD = 0.12
LIMIT = 0.1

_TIMES = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 16, 23, 26, 32, 40, 48])
_SEED = 0


def doses_of(subject: str) -> list[tuple[float, float]]:
    """The time and the amount of each dose. Half of the subjects get twice as much, and half a second dose."""
    position = list(CLEARANCES).index(subject)
    amount = 100.0 if position < len(CLEARANCES) / 2 else 200.0
    times = (0.0, 24.0) if position % 4 > 1 else (0.0,)
    return [(time, amount) for time in times]


def concentration(subject: str, times: Floats, absorption_rate: float, volume: float, clearance: float) -> Floats:
    elimination_rate = clearance / volume
    total = np.zeros(len(times))
    for dose_time, amount in doses_of(subject):
        age = np.maximum(times - dose_time, 0)
        total += amount * (np.exp(-elimination_rate * age) - np.exp(-absorption_rate * age))
    return total / volume * absorption_rate / (absorption_rate - elimination_rate)


def tables() -> dict[str, str]:
    """The text of each file, by its name."""
    generator = np.random.default_rng(_SEED)
    doses = ["subject,time,amount"]
    readings = ["subject,time,C"]
    for subject, clearance in CLEARANCES.items():
        doses += [f"{subject},{time:g},{amount:g}" for time, amount in doses_of(subject)]
        exact = concentration(subject, _TIMES, ABSORPTION_RATE, VOLUME, clearance)
        for time, value in zip(_TIMES, exact * generator.lognormal(0, LOG_SD, len(_TIMES)), strict=True):
            cell = f"<{LIMIT}" if value < LIMIT else f"{value:.3g}"
            readings.append(f"{subject},{time:g},{cell}")
    return {"subjects_doses.csv": "\n".join(doses) + "\n", "subjects_plasma.csv": "\n".join(readings) + "\n"}


if __name__ == "__main__":
    for name, text in tables().items():
        (Path(__file__).parents[1] / "configs" / name).write_text(text, encoding="utf-8")
