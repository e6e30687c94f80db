"""The 2D problem on 256 × 256 nodes: 64,516 unknowns."""

from benchmarks.commands import recovered, within
from benchmarks.common import CONFIGS, fsm, require

LARGE = CONFIGS / "advection_diffusion_large.yaml"
STATIONS = "place={method: A, choose: sensors, count: 20, times: [0.1, 0.2]}"


def rows():
    run = fsm("sensitivities", LARGE)
    yield within("I1 and I2 to t = 1", run, 300, 2000, f"largest I1 {run.summary['sensitivities']['I1_max']:.0f}")
    run = fsm("invert", LARGE)
    yield within("inversion with a smooth prior", run, 300, 2000, recovered(run, 0.01))
    run = fsm("place", LARGE, STATIONS)
    require(len(run.summary["place"]["sensors"]) == 20, "there are not 20 stations")
    yield within("20 stations", run, 300, 2000)
