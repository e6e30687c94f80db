"""Shards merge to the whole, and a journal survives being cut anywhere."""

import json

import numpy as np
import pytest
from batch_jobs import DECAY, STUDY, assert_same, study_in_one_process
from models import pde

from fsmcli import Batch, Experiment, InputError, merge, open_result
from fsmcli.batch.journal import open_journal
from fsmcli.cli import main

HEAT = pde({"u": "0.1 * dxx(u)"}, {"u": {"dirichlet": 0}}, {"u": "x * (1 - x)"}, {}, ["u"], 0.1, 9)


def shards(folder, experiment, command, count):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{part}.h5" for part in range(1, count + 1)]
    for part, path in enumerate(paths, 1):
        getattr(experiment, command)(Batch((part, count))).save(path)
    return paths


@pytest.mark.parametrize(
    ("source", "settings", "command", "count"),
    [(DECAY, [], "sweep", 3), (HEAT, [], "sweep", 2), (DECAY, STUDY, "study", 3), (DECAY, ["study={}"], "study", 3)],
)
def test_merged_shards_are_the_unsharded_result(tmp_path, source, settings, command, count):
    paths = shards(tmp_path, Experiment(source, settings, jobs=1), command, count)
    assert_same(getattr(Experiment(source, settings, jobs=1), command)(), merge(paths[::-1]))


def test_merge_refuses_all_but_one_whole_set(tmp_path):
    experiment = Experiment(DECAY, STUDY, jobs=1)
    one, two = shards(tmp_path, experiment, "study", 2)
    whole = tmp_path / "whole.h5"
    merge([one, two]).save(whole)
    refused = {
        "missing: 2": [one],
        "repeated": [one, two, one],
        "not a shard": [one, whole],
        "another spec": [one, shards(tmp_path / "a", Experiment(DECAY, [*STUDY, "seed=1"]), "study", 2)[1]],
        "another command": [one, shards(tmp_path / "b", experiment, "sweep", 2)[1]],
        "another number of shards": [one, shards(tmp_path / "c", experiment, "study", 3)[1]],
    }
    for cause, paths in refused.items():
        with pytest.raises(InputError, match=cause):
            merge(paths)


def test_the_commands_shard_and_merge(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = [word for setting in STUDY for word in ("--set", setting)]
    for part in ("1/2", "2/2"):
        assert main(["study", str(DECAY), *settings, "--shard", part, "--resume"]) == 0
    assert "Shard 2 of 2" in capsys.readouterr().out
    assert main(["merge", *map(str, (tmp_path / "outputs").iterdir()), "-o", "all.h5", "--json", "--no-plots"]) == 0
    assert json.loads(capsys.readouterr().out)["study"]["fits"] == 14
    assert_same(study_in_one_process(STUDY), open_result("all.h5"))
    (tmp_path / "outputs").rename("run [1]")
    assert_same(merge(["run [1]/*.h5"]), open_result("all.h5"))
    assert main(["merge", "run [1]/*.hdf", "-o", "all.h5"]) == 2
    assert "no file matches" in capsys.readouterr().err
    assert main(["show", "all.h5"]) == 0
    assert "95% intervals cover" in capsys.readouterr().out


def test_a_journal_cut_at_any_byte_keeps_its_whole_records(tmp_path):
    path = tmp_path / "journal"
    ends = []
    with open_journal(path, {"job": "a"}, resume=False) as journal:
        for task in range(2):
            journal.add(task, {"values": np.full(2, task + 0.5)})
            ends.append(path.stat().st_size)
    content = path.read_bytes()
    for size in range(len(content) + 1):
        path.write_bytes(content[:size])
        with open_journal(path, {"job": "a"}, resume=True) as journal:
            list(journal.replay())
            journal.add(9, {"values": np.full(2, 9.5)})
        with open_journal(path, {"job": "a"}, resume=True) as journal:
            replayed = [(task, record["values"][1]) for task, record in journal.replay()]
        assert replayed == [*((task, task + 0.5) for task, end in enumerate(ends) if end <= size), (9, 9.5)]


def interrupt_study(journal, settings, after):
    def progress(label, done, total):
        if label == "Study" and done > after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Experiment(DECAY, settings, jobs=1, progress=progress).study(Batch(journal=journal))


def test_resume_does_only_what_is_left(tmp_path):
    journal = tmp_path / "journal"
    interrupt_study(journal, STUDY, 5)
    calls = []
    resumed = Experiment(DECAY, STUDY, jobs=1, progress=lambda *call: calls.append(call))
    assert_same(study_in_one_process(STUDY), resumed.study(Batch(resume=True, journal=journal)))
    assert [done for label, done, _ in calls if label == "Study"] == list(range(6, 15))


@pytest.mark.parametrize(
    ("settings", "command", "shard", "cause"),
    [(["seed=1"], "study", None, "spec"), ([], "sweep", None, "command"), ([], "study", (1, 2), "shard")],
)
def test_resume_refuses_another_job(tmp_path, settings, command, shard, cause):
    journal = tmp_path / "journal"
    interrupt_study(journal, STUDY, 1)
    before = journal.read_bytes()
    with pytest.raises(InputError, match=f"cannot resume: the {cause}"):
        getattr(Experiment(DECAY, STUDY + settings), command)(Batch(shard, resume=True, journal=journal))
    assert journal.read_bytes() == before


def test_a_file_that_is_no_journal_is_left_alone(tmp_path):
    path = tmp_path / "notes"
    path.write_text("my notes")
    with pytest.raises(InputError, match="not a journal"):
        Experiment(DECAY).sweep(Batch(journal=path))
    assert path.read_text() == "my notes"
