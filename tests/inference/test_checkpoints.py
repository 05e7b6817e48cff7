import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from exact import linear_system, waves
from pyro.nn import PyroModule, PyroSample

import pyro_daoden as dd
from pyro_daoden.inference import loop, svi
from pyro_daoden.inference.em import ExpectationMaximisation
from pyro_daoden.io import saving as files
from pyro_daoden.marginal import MarginalLikelihood

VALUES = waves(12, 8)
OPTIONS = {"steps": 9, "hidden_size": 4, "batch_size": 4, "max_n_step": 2, "refine": False, "progress": False}

KILLED = """
import os, signal, sys
import numpy as np, torch, pyro_daoden as dd
from pyro_daoden.inference import loop
from pyro_daoden.inference import svi

torch.set_num_threads(1)
loop.CHECKPOINT_SECONDS = -1
save, update = torch.save, svi.Variational._update

def die_in_the_write(descriptor):
    os.truncate(descriptor, 1000)
    os.kill(os.getpid(), signal.SIGKILL)

def die_in_save(content, file):
    save(content, file)
    if content["state"]["step"] == 5:
        os.fsync = die_in_the_write

def die_in_step(self, *arguments):
    update(self, *arguments)
    if self.state["step"] == 4:
        os.kill(os.getpid(), signal.SIGKILL)

def run(moment):
    dd.fit(np.load("values.npy"), checkpoint=moment + "/run.pt", **{options})

if os.fork() == 0:  # two victims for the price of one start-up
    svi.Variational._update = die_in_step
    run("step")
    sys.exit()
assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
torch.save = die_in_save
run("save")
"""


class UncertainPull(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-3.0, 0.5))

    def forward(self, z):
        return self.rate * (3 - z)


def fit(data=VALUES, **options):
    return dd.fit(data, **OPTIONS | options)


def assert_same(first, second):
    for a, b in ((first.model, second.model), (first.guide, second.guide)):
        torch.testing.assert_close(a.state_dict(), b.state_dict(), atol=0, rtol=0)
    pd.testing.assert_frame_equal(first.history, second.history, check_exact=True)
    assert first.notes == second.notes


def press_ctrl_c(patch, step, times=1):
    for kind in (svi.Variational, ExpectationMaximisation):

        def pressed(self, advance=kind.step):
            for _ in range(times * (self.state["step"] == step)):
                signal.raise_signal(signal.SIGINT)
            return advance(self)

        patch.setattr(kind, "step", pressed)


@pytest.fixture(autouse=True)
def terminal():
    """A test run in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"refine": True, "degree": 1},
        lambda: {"objective": "fivo", "anneal": 6, "dtype": torch.float64},
        lambda: {"method": "enks", "steps": 6},
        lambda: {"field": UncertainPull()},
        lambda: {"lr": np.float64(0.02), "steps": np.int64(8), "seed": np.int64(3)},
    ],
    ids=["refined", "fivo", "enks", "priors", "numpy options"],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, make):
    monkeypatch.setattr(svi, "CHECK_EVERY", 2)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted at step 4"):
        press_ctrl_c(patch, 2)
        assert not fit(checkpoint=tmp_path / "run.pt", **make()).refined
    assert files.read(tmp_path / "run.pt", "checkpoint")["state"]["step"] == 4
    assert_same(fit(checkpoint=tmp_path / "run.pt", **make()), fit(**make()))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_run_killed_in_a_step_or_a_save_resumes_and_leaves_no_litter(tmp_path):
    np.save(tmp_path / "values.npy", VALUES)
    left = {tmp_path / "step": 1, tmp_path / "save": 2}
    for folder in left:
        folder.mkdir()
    command = [sys.executable, "-c", KILLED.format(options=OPTIONS)]
    assert subprocess.run(command, cwd=tmp_path, timeout=300).returncode == -signal.SIGKILL
    for folder, count in left.items():
        assert len(list(folder.iterdir())) == count
        assert files.read(folder / "run.pt", "checkpoint")["state"]["step"] == 4
        assert_same(fit(checkpoint=folder / "run.pt"), fit())
        assert [path.name for path in folder.iterdir()] == ["run.pt"]


def test_a_finished_run_is_not_trained_again(tmp_path, monkeypatch):
    first = fit(checkpoint=str(tmp_path / "run.pt"))
    monkeypatch.delattr(svi.Variational, "step")
    assert_same(fit(checkpoint=tmp_path / "run.pt"), first)


def test_a_second_ctrl_c_stops_in_mid_step_and_the_last_checkpoint_stands(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", -1)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted at step 3"):
        press_ctrl_c(patch, 3, times=2)
        fit(checkpoint=tmp_path / "run.pt")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same(fit(checkpoint=tmp_path / "run.pt"), fit())


def test_ctrl_c_in_the_last_step_is_not_lost(monkeypatch):
    press_ctrl_c(monkeypatch, 8)
    with pytest.warns(UserWarning, match="Interrupted at step 9"):
        assert not fit(refine=True).refined


def test_ctrl_c_returns_the_best_fit_not_the_last(monkeypatch):
    update, good = svi.Variational._update, {}

    def spoil(self, *arguments):
        if self.state["step"] == 2:
            good.update(loop.snapshot(self.model))
            self.model.emission.log_std.data += 10
        update(self, *arguments)

    monkeypatch.setattr(svi, "CHECK_EVERY", 2)
    monkeypatch.setattr(svi.Variational, "_update", spoil)
    press_ctrl_c(monkeypatch, 3)
    with pytest.warns(UserWarning, match="best fit so far"):
        torch.testing.assert_close(fit().model.state_dict(), good, atol=0, rtol=0)


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path):
    path, same = tmp_path / "run.pt", {"steps": 1, "obs_std": [0.1, 0.1]}
    fit(checkpoint=path, **same).save(tmp_path / "fit.pt")
    before = path.read_bytes()
    changes = {"data": VALUES + 1}, {"objective": "iwae"}, {"seed": 1}, {"degree": 3}, {"obs_std": [0.1, 0.2]}
    for change in (*changes, {"dtype": torch.float64}):
        with pytest.raises(ValueError, match="belongs to another run"):
            fit(checkpoint=path, **same | change)
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="holds a fit, not a checkpoint"):
        fit(checkpoint=tmp_path / "fit.pt")


def test_a_brief_start_for_refinement_is_not_taken_for_the_whole_training(tmp_path):
    same = {"checkpoint": tmp_path / "run.pt", "refine": True}
    assert len(fit(steps=None, **same).history) == 25
    with pytest.raises(ValueError, match="different steps"):
        fit(steps=400, **same)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"obs_std": torch.tensor(0.1)}, {"obs_std": torch.tensor(2.0)}),
        ({"initial": dist.Normal(3.0, 1.0)}, {"initial": dist.Normal(3.0, 2.0)}),
        ({"operator": torch.eye(2)}, {"operator": 2 * torch.eye(2)}),
        ({"objective": dd.IWAE(2)}, {"objective": dd.IWAE(2, dreg=True)}),
    ],
    ids=["obs_std", "initial", "operator", "objective"],
)
def test_options_that_do_not_print_tell_runs_apart(tmp_path, first, second):
    same = {"steps": 1, "checkpoint": tmp_path / "run.pt"}
    assert_same(fit(**same, **first), fit(**same, **first))
    with pytest.raises(ValueError, match="belongs to another run"):
        fit(**same, **second)


def test_an_unusable_path_fails_before_training(tmp_path, monkeypatch):
    monkeypatch.delattr(svi.Variational, "step")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit(checkpoint=tmp_path / "absent" / "run.pt")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fit(checkpoint=tmp_path)


class Killed(BaseException):
    pass


@pytest.mark.filterwarnings("ignore:Not refined")
def test_a_run_killed_while_it_trains_on_after_a_failed_refinement_resumes_there(tmp_path, monkeypatch):
    step, steps = svi.Variational.step, []

    def counted(self):
        steps[-1] += 1
        if steps[-1] == fatal:
            raise Killed
        return step(self)

    def run(path=None):
        steps.append(0)
        return fit(steps=None, refine=True, checkpoint=path)

    monkeypatch.setattr(svi.Variational, "step", counted)
    monkeypatch.setattr("pyro_daoden.inference.refinement.procedure.obstacle", lambda _: "it is too large")
    monkeypatch.setattr("pyro_daoden.inference.plan.steps", lambda *_: 40)
    monkeypatch.setattr("pyro_daoden.inference.loop.CHECKPOINT_SECONDS", 0)
    fatal = None
    unbroken, fatal = run(), 20
    with pytest.raises(Killed):
        run(tmp_path / "run.pt")
    assert_same(run(tmp_path / "run.pt"), unbroken)
    assert steps == [22, 20, 3]


@pytest.mark.parametrize("sequences", [12, 60], ids=["search", "pilot"])
def test_a_run_killed_during_refinement_resumes_there(tmp_path, monkeypatch, sequences):
    system = linear_system(operator=np.eye(2), obs_std=(0.2, 0.3), process_std=(1e-6, 1e-6), start_std=(2, 2))
    data, evaluate, passes = system.simulate(sequences, 20)[0], MarginalLikelihood.__call__, []

    def counted(*arguments, **options):
        passes[-1] += 1
        if passes[-1] == fatal:
            raise Killed
        return evaluate(*arguments, **options)

    def run(path=None):
        passes.append(0)
        return fit(data, refine=True, degree=1, checkpoint=path)

    monkeypatch.setattr(MarginalLikelihood, "__call__", counted)
    monkeypatch.setattr("pyro_daoden.inference.refinement.run._WORK_PER_WRITE", 0)
    fatal = None
    unbroken, total = run(), passes[0]
    for moment in (4, total):
        fatal, path = moment, tmp_path / f"{moment}.pt"
        with pytest.raises(Killed):
            run(path)
        fatal = None
        resumed = run(path)
        assert passes[-1] <= total - 2 and resumed.notes == unbroken.notes
        ours, theirs = (each.equations().table for each in (resumed, unbroken))
        assert (abs(ours["mean"] - theirs["mean"]) < 0.4 * theirs.sd).all()
    assert_same(run(path), resumed)
    assert passes[-1] == 0


def test_a_disk_that_fills_up_costs_the_checkpoint_and_not_the_fit(tmp_path, monkeypatch):
    expected, writes = dd.fit(VALUES, **OPTIONS), []

    def fill_up(_):
        writes.append(None)
        if len(writes) > 1:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(files.os, "fsync", fill_up)
    with pytest.warns(UserWarning, match="run.pt: No space left") as caught:
        result = dd.fit(VALUES, checkpoint=tmp_path / "run.pt", **OPTIONS)
    assert len(caught) == 1 and result.history.equals(expected.history)
    with pytest.raises(OSError, match=r"Cannot save to .*fit\.pt: No space left"):
        result.save(tmp_path / "fit.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["run.pt"]
