"""The commands that compute: check the output, do the work, save it and deliver it."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path

from fsmcli.batch.job import Batch
from fsmcli.cli.deliver import deliver
from fsmcli.cli.interrupts import stop_if_interrupted
from fsmcli.cli.options import Delivery, ExitCode
from fsmcli.cli.progress import reporting
from fsmcli.experiment import Experiment
from fsmcli.results.identity import check_writable
from fsmcli.stages.shards import merge

_OUTPUTS = Path("outputs")


@dataclass(frozen=True)
class Request:
    """A command on a spec. `command` is also the name of the method of `Experiment` that does it."""

    command: str
    spec: Path
    settings: Sequence[str]
    jobs: int | None
    delivery: Delivery


def run_stage(request: Request) -> ExitCode:
    with _experiment(request) as experiment:
        output = request.delivery.output
        if output or request.command != "check":
            output = _output(request, experiment.name)
        result = getattr(experiment, request.command)()
    if output:
        result.save(output)
    return deliver(result, replace(request.delivery, output=output))


def run_batch(request: Request, shard: tuple[int, int] | None, resume: bool, scheduler: str | None) -> ExitCode:
    with _experiment(request) as experiment:
        output = _output(request, experiment.name, shard)
        batch = Batch(shard, resume, scheduler, journal=output.with_name(f"{output.name}.partial"))
        result = getattr(experiment, request.command)(batch)
    result.save(output)
    batch.finish()
    return deliver(result, replace(request.delivery, output=output))


def run_merge(shards: Sequence[Path], delivery: Delivery) -> ExitCode:
    assert delivery.output, "merge requires -o"
    check_writable(delivery.output)
    result = merge(shards)
    result.save(delivery.output)
    return deliver(result, delivery)


@contextmanager
def _experiment(request: Request) -> Iterator[Experiment]:
    """Whatever a user's Python model prints meanwhile goes to standard error, not into the JSON."""
    with reporting(request.delivery.quiet) as progress, redirect_stdout(sys.stderr):
        yield Experiment(request.spec, request.settings, jobs=request.jobs, progress=progress)
    stop_if_interrupted()


def _output(request: Request, name: str, shard: tuple[int, int] | None = None) -> Path:
    """The path to save at, known to be writable. The spec's name cannot lead it out of `outputs`."""
    encoding = sys.getfilesystemencoding()
    name = name.encode(encoding, "backslashreplace").decode(encoding)
    parts = [re.sub(r'[\x00-\x1f/\\:*?"<>|]|^\.', "_", name)]
    if request.command != "run":
        parts.append(request.command)
    if shard:
        parts.append(f"shard-{shard[0]}-of-{shard[1]}")
    output = request.delivery.output or _OUTPUTS / ".".join([*parts, "h5"])
    check_writable(output)
    return output
