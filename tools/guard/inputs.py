"""The specs, data and Python models that the guard's cases read, beside the shipped configs."""

from pathlib import Path

import numpy as np

FILES = {
    "kinetics.yaml": """
model:
  equations: {A: -k1 * A, B: k1 * A - k2 * B}
  initial: {A: 1, B: 0}
  parameters: {k1: 0.5, k2: 0.3}
unknowns: [k1, k2]
time: {end: 10, step: 0.25}
observe:
  A: {noise: {sd: 0.02}}
  B: {noise: {sd: 0.02}}
""",
    "twin.yaml": """
extends: kinetics.yaml
truth: {parameters: {k1: 0.7, k2: 0.2}}
place: {times: [0.5, 1, 2, 4, 7]}
""",
    "fit.yaml": """
extends: kinetics.yaml
data: kinetics.csv
""",
    "doses.yaml": """
model:
  equations: {x: -k * (1 + heat) * x}
  initial: {x: dose * f}
  parameters: {k: 0.3, f: 1, dose: 2, heat: 0}
unknowns: [k, f]
time: {end: 4, step: 0.25}
observe: {x: {noise: {sd: 0.02}}}
data: {file: doses.csv, conditions: [dose, heat]}
""",
    "stiff.yaml": """
model:
  equations: {a: -k1 * a + k3 * b * c, b: k1 * a - k3 * b * c - k2 * b**2, c: k2 * b**2}
  initial: {a: 1, b: 0, c: 0}
  parameters: {k1: 0.04, k2: 3e7, k3: 1e4}
unknowns: {k1: {scale: log}, k3: {scale: log}}
time: {end: 40, step: 4}
observe: {a: {noise: {sd: 0.001}}, b: {noise: {sd: 1e-7}}}
truth: {parameters: {k1: 0.05}}
place: {method: D, count: 3}
""",
    "forced.yaml": """
model:
  equations: {x: "-k * x + b * q + where(t < 1.3, 1, 0)"}
  initial: {x: 0.5}
  parameters: {k: 0.5, b: 1}
  inputs: {q: forcing.csv}
unknowns: [x, k, b]
time: {end: 4, step: 0.25}
observe: {x: {noise: {sd: 0.02}}}
truth: {parameters: {k: 0.7}}
place: {method: D, count: 5}
""",
    "map.yaml": """
model:
  updates: {n: n + r * n * (1 - n / K)}
  initial: {n: 5}
  parameters: {r: 0.3, K: 90}
unknowns: [r, K]
time: {end: 20, step: 1}
observe: {n: {noise: {sd: 1}}}
truth: {parameters: {r: 0.35, K: 100}}
place: {count: 4}
""",
    "python.yaml": """
model:
  python: rates.py:traced
  initial: {x: 1}
  parameters: {k: 0.5}
unknowns: [x, k]
time: {end: 3, step: 0.25}
observe: {x: {noise: {sd: 0.02}}}
truth: {parameters: {k: 0.7}}
place: {times: [0.5, 1, 2.5]}
""",
    "rates.py": """
import numpy as np

def traced(t, x, p):
    return [-p.k * np.sin(x[0])]

def opaque(t, x, p):
    if t > 1.1 and x[0] > -5:
        return [-2 * p.k * x[0]]
    return [-p.k * x[0]]
""",
    "heat.yaml": """
model:
  grid: {x: {end: 1, points: 41}}
  equations: {u: dx(D * dx(u)) - v * dx(u)}
  boundary: {u: {left: {dirichlet: 0}, right: {neumann: 0}}}
  initial: {u: 0.5 * sin(pi * x / 2)}
  parameters: {D: 0.02, v: 0.2}
unknowns: {u: {prior: {sd: 0.5, length: 0.2}}}
time: {end: 0.5, step: 0.05}
solver: {method: rk4, step: 0.01}
observe: {u: {every: 4, noise: {sd: 0.01}}}
truth: {initial: {u: sin(pi * x / 2) * exp(-(x - 0.4)**2 / 0.05)}}
place: {times: [0.1, 0.3]}
""",
    "plane.yaml": """
extends: leak_detection.yaml
model: {grid: {x: {points: 14}, y: {points: 12}}}
time: {end: 0.3, step: 0.05}
place: {count: 4}
""",
}


def write_inputs():
    """Into the working directory. The data come from closed forms, with seeded noise."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    noise = np.random.default_rng(0).standard_normal

    time = np.linspace(0.5, 8, 12)
    first = np.exp(-0.7 * time)
    second = 1.4 * (np.exp(-0.2 * time) - first)
    noisy = {"A": first * (1 + 0.05 * noise(12)), "B": second * (1 + 0.05 * noise(12))}
    write_table("kinetics.csv", time=time, **noisy)
    write_table("with_sd.csv", time=time, **noisy, A_sd=np.linspace(0.01, 0.03, 12))
    write_table("precise.csv", time=time, A=first + 1e-9 * noise(12), B=second + 1e-9 * noise(12))
    write_table("two_rows.csv", time=time[[1, 5]], B=second[[1, 5]])
    write_table("late.csv", time=time + 5, A=first, B=-second)
    write_table("pair.csv", time=time, **{"z[0]": noisy["A"], "z[1]": noisy["B"]})

    dose, heat, time = (each.ravel() for each in np.meshgrid([5, 1, 2], [1, 0], [0.5, 1.5, 3]))
    amount = 0.8 * dose * np.exp(-0.4 * (1 + heat) * time) + 0.02 * noise(18)
    write_table("doses.csv", time=time, dose=dose, heat=heat, x=amount)

    write_table("forcing.csv", time=np.arange(5.0), q=np.array([0, 1, 0.5, 2, 0]))

    time, x = (each.ravel() for each in np.meshgrid([0.1, 0.3], np.linspace(0.07, 0.97, 9)))
    write_table("heat.csv", time=time, x=x, u=np.exp(-time) * np.sin(2 * x) + 0.01 * noise(18))


def write_table(name, **columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(name, rows, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
