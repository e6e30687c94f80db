"""The commands that compute. Each one checks its output path, does the work, saves the result and reports it."""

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
from fsmcli.cli.progress import reporting_progress, reporting_step
from fsmcli.experiment import Experiment
from fsmcli.results.identity import check_writable
from fsmcli.results.result import Result

_DEFAULT_FOLDER = Path("outputs")

# These are the characters that some file system forbids in a name, and a leading dot, which would hide the file.
_UNSAFE_IN_FILE_NAME = re.compile(r'[\x00-\x1f/\\:*?"<>|]|^\.')


@dataclass(frozen=True)
class Request:
    """A command that takes a spec, with its options from the command line."""

    command: str
    """The name of the command, which is also the name of the method of `Experiment` that does the work."""
    spec: Path
    settings: Sequence[str]
    """The `dotted.key=YAML` overrides from --set."""
    jobs: int | None
    """The number of cores to use, or None for all."""
    delivery: Delivery


def run_stage(request: Request) -> ExitCode:
    """Run a command that has no batch options. `check` saves its result only if an output is given."""
    with _open_experiment(request) as experiment:
        output = request.delivery.output
        if output or request.command != "check":
            output = _writable_output(request, experiment.name)
        result = getattr(experiment, request.command)()
    if output:
        _save(result, output, request.delivery)
    return deliver(result, replace(request.delivery, output=output))


def run_batch(request: Request, shard: tuple[int, int] | None, resume: bool, scheduler: str | None) -> ExitCode:
    """Run a sweep or study. Its journal lies beside the output until the result is saved."""
    with _open_experiment(request) as experiment:
        output = _writable_output(request, experiment.name, shard)
        journal = output.with_name(f"{output.name}.partial")
        batch = Batch(shard, resume, scheduler, journal)
        result = getattr(experiment, request.command)(batch)
    _save(result, output, request.delivery)
    batch.finish()
    return deliver(result, replace(request.delivery, output=output))


def run_merge(shards: Sequence[Path], delivery: Delivery) -> ExitCode:
    """Join the shards of a sweep or study into one result."""
    from fsmcli.stages.shards import merge

    assert delivery.output, "merge requires -o"
    check_writable(delivery.output)
    with reporting_step("Merging the shards", delivery):
        result = merge(shards)
    _save(result, delivery.output, delivery)
    return deliver(result, delivery)


@contextmanager
def _open_experiment(request: Request) -> Iterator[Experiment]:
    """Load the spec, and report progress during the block.

    Whatever a user's Python model prints goes to standard error, so that it cannot spoil the JSON.
    """
    with reporting_progress(request.delivery) as progress, redirect_stdout(sys.stderr):
        yield Experiment(request.spec, request.settings, jobs=request.jobs, progress=progress)
    stop_if_interrupted()


def _save(result: Result, output: Path, delivery: Delivery) -> None:
    with reporting_step("Saving the result", delivery):
        result.save(output)


def _writable_output(request: Request, spec_name: str, shard: tuple[int, int] | None = None) -> Path:
    """Return the path at which to save the result, after checking that it can be written."""
    output = request.delivery.output
    if output is None:
        output = _default_output(spec_name, request.command, shard)
    check_writable(output)
    return output


def _default_output(spec_name: str, command: str, shard: tuple[int, int] | None) -> Path:
    """Return a path such as outputs/NAME.sweep.shard-1-of-4.h5. No name of a spec can lead out of that folder."""
    encoding = sys.getfilesystemencoding()
    encodable_name = spec_name.encode(encoding, "backslashreplace").decode(encoding)
    file_name = _UNSAFE_IN_FILE_NAME.sub("_", encodable_name)
    if command != "run":
        file_name += f".{command}"
    if shard:
        part, parts = shard
        file_name += f".shard-{part}-of-{parts}"
    return _DEFAULT_FOLDER / f"{file_name}.h5"
