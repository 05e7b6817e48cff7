import subprocess
import sys

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact import linear_system, shake, waves
from pyro.infer import autoguide
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import nn

import pyro_daoden as dd
from pyro_daoden.io import saving as files

pytestmark = pytest.mark.filterwarnings("ignore::pyro_daoden.WeightCollapseWarning")
VALUES = waves(3, 8)


class Pull(nn.Module):
    def __init__(self, size=2):
        super().__init__()
        self.rate = nn.Parameter(0.1 * torch.rand(size))

    def forward(self, z):
        return self.rate * (3 - z)


class UncertainPull(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-3.0, 0.5))
        self.rest = PyroParam(torch.tensor(3.0), constraint=dist.constraints.positive)

    def forward(self, z):
        return self.rate * (self.rest - z)


class Blur(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_std = nn.Parameter(-torch.rand(2))

    def forward(self, z):
        return dist.Normal(z, self.log_std.exp())


def fit(data=VALUES, **options):
    return dd.fit(data, **{"steps": 2, "hidden_size": 4, "refine": False, "progress": False} | options)


def assert_survives(result, path, data=VALUES, **own):
    result.save(path)
    before = torch.get_rng_state(), set(pyro.get_param_store())
    loaded = dd.load(path, **own)
    assert torch.equal(torch.get_rng_state(), before[0]) and set(pyro.get_param_store()) <= before[1]
    draws = []
    for each in (result, loaded):
        torch.manual_seed(0)
        draws.append(each.reconstruct(data, num_samples=3))
    assert draws[0].identical(draws[1]) and draws[0].dtype == draws[1].dtype
    assert (loaded.notes, loaded.refined, type(loaded.guide)) == (
        result.notes,
        result.refined,
        type(result.guide),
    )
    pd.testing.assert_frame_equal(loaded.history, result.history)
    assert [p.requires_grad for p in loaded.model.parameters()] == [
        p.requires_grad for p in result.model.parameters()
    ]
    return loaded


@pytest.fixture(scope="module")
def refined():
    return fit(refine=True, degree=1)


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "iwae", "process_noise": "network"},
        {"objective": "fivo", "dtype": torch.float64},
        {"method": "map", "field": "mlp"},
        {"method": "enks", "obs_std": 0.1, "process_noise": "none"},
        {"state_dim": 3, "emission": "lognormal", "degree": 3},
        {"state_dim": 1, "emission": "student"},
        {"operator": [[1.0, 0.5], [0.0, 1.0]], "lr": np.float64(0.01), "steps": np.int64(2)},
    ],
    ids=lambda options: "-".join(options),
)
def test_built_in_parts_need_nothing_but_the_file(tmp_path, options):
    assert_survives(fit(**options), tmp_path / "fit.pt")


def test_a_ring(tmp_path):
    assert_survives(fit(waves(channels=6), field="conv"), tmp_path / "fit.pt", waves(channels=6))


@pytest.mark.parametrize(
    "slot, make",
    [
        ("field", Pull),
        ("physics", Pull),
        ("emission", Blur),
        ("operator", lambda: torch.sinh),
        ("initial", lambda: dist.Normal(3.0, 1.0)),
        ("field", UncertainPull),
    ],
)
def test_own_parts_are_passed_again(tmp_path, slot, make):
    assert_survives(fit(**{slot: make()}), tmp_path / "fit.pt", **{slot: make()})
    with pytest.raises(ValueError, match=rf"load\(path, {slot}=\.\.\.\)"):
        dd.load(tmp_path / "fit.pt")


def test_refined_priors(tmp_path):
    result = fit(field=UncertainPull(), refine=True)
    loaded = assert_survives(result, tmp_path / "fit.pt", field=UncertainPull())
    assert result.refined and loaded.equations().table.equals(result.equations().table)


@pytest.mark.parametrize(
    "kind", ["AutoNormal", "AutoDelta", "AutoDiagonalNormal", "AutoLowRankMultivariateNormal"]
)
def test_autoguides_from_an_own_loop(tmp_path, kind):
    model = dd.StateSpaceModel.for_data(VALUES, field=UncertainPull())
    guide = dd.BiLSTMGuide(model, hidden_size=4, parameter_guide=getattr(autoguide, kind)(model.priors))
    guide(VALUES)
    shake(guide)
    own = {"parameter_guide": getattr(autoguide, kind)} if "LowRank" in kind else {}
    assert_survives(dd.Fit(model, guide), tmp_path / "fit.pt", field=UncertainPull(), **own)


def test_an_own_guide_is_built_from_its_class(tmp_path):
    class Mine(dd.BiLSTMGuide):
        pass

    model = dd.StateSpaceModel.for_data(VALUES)
    assert_survives(dd.Fit(model, Mine(model)), tmp_path / "fit.pt", guide=Mine)
    with pytest.raises(ValueError, match="Pass its class"):
        dd.load(tmp_path / "fit.pt", guide=Mine(model))


@pytest.mark.parametrize(
    "make",
    [
        dd.LaplaceGuide,
        lambda model: dd.LaplaceGuide(model, dd.MAPGuide(model, hidden_size=3, noise_floor=0.2)),
        lambda model: dd.EnKSGuide(model, members=7, inflation=1.1, lag=2),
        lambda model: dd.BiLSTMGuide(model, preset="lorenz63", stride=2),
    ],
)
def test_a_model_built_by_hand_with_each_guide(tmp_path, make):
    system = linear_system()
    result = dd.Fit(system.model, make(system.model))
    assert_survives(result, tmp_path / "fit.pt", system.simulate(2, 5)[0], initial=system.model.initial())


def test_dated_ragged_driven_training_data_come_back(tmp_path):
    dates, push = pd.date_range("1999-12-30", periods=8, freq="12h").to_numpy(), waves(2, 8, 1, missing=0)
    pieces = {"times": [dates, dates[2:7]], "controls": [push[0], push[1, :5]]}
    data = dd.Observations([VALUES[0], VALUES[1, :5]], names=["é", "b c"], control_names=["rain"], **pieces)
    stored = assert_survives(fit(data), tmp_path / "fit.pt", data)._posterior.data
    for name in ("values", "times", "controls", "lengths"):
        np.testing.assert_array_equal(getattr(stored, name), getattr(data, name))
    assert (stored.names, stored.control_names, stored.dt, stored.dated) == (
        ["é", "b c"],
        ["rain"],
        0.5,
        True,
    )


def test_a_new_process_gives_the_same_numbers(tmp_path, refined):
    refined.save(tmp_path / "fit.pt")
    np.save(tmp_path / "values.npy", VALUES)
    script = """
import numpy as np, torch, pyro_daoden as dd
torch.set_num_threads(1)
result = dd.load("fit.pt")
torch.manual_seed(5)
np.save("draws.npy", result.reconstruct(np.load("values.npy"), num_samples=4))
np.save("table.npy", result.equations().table[["mean", "sd"]])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    torch.manual_seed(5)
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), refined.reconstruct(VALUES, num_samples=4))
    np.testing.assert_array_equal(np.load(tmp_path / "table.npy"), refined.equations().table[["mean", "sd"]])


def test_wrong_own_parts_are_named(tmp_path):
    fit(field=Pull()).save(tmp_path / "fit.pt")
    with pytest.raises(ValueError, match=r"differ from the saved ones.*rate"):
        dd.load(tmp_path / "fit.pt", field=Pull(1))
    with pytest.raises(ValueError, match="no part of your own called physics"):
        dd.load(tmp_path / "fit.pt", field=Pull(), physics=Pull())


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, refined):
    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError("no space left")

    (tmp_path / "fit.pt").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        refined.save(tmp_path / "fit.pt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_overlapping_saves_both_succeed(tmp_path, monkeypatch):
    path, save = tmp_path / "fit[1].pt", torch.save

    def be_overtaken(content, file):
        monkeypatch.setattr(torch, "save", save)
        files.write(path, "fit", {"writer": "fast"})
        save(content, file)

    monkeypatch.setattr(torch, "save", be_overtaken)
    files.write(path, "fit", {"writer": "slow"})
    assert files.read(path, "fit")["writer"] == "slow" and list(tmp_path.iterdir()) == [path]


def test_bad_places_are_named(tmp_path, refined):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        refined.save(tmp_path / "absent" / "fit.pt")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        refined.save(tmp_path)


def test_truncated_and_damaged_files_are_refused(tmp_path, refined):
    path = tmp_path / "fit.pt"
    refined.save(path)
    whole = path.read_bytes()
    cuts = [whole[:size] for size in (0, 3, len(whole) // 2, len(whole) - 30)]
    for content in (*cuts, whole.replace(b"polynomial field", b"polynomial fjeld"), b"time,x\n0,1\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            dd.load(path)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"format": "other"}, "a torch file, but not"),
        ({"format_version": files.FORMAT_VERSION + 1}, "Upgrade pyro-daoden"),
        ({"format_version": None}, "no format version"),
        ({"kind": "checkpoint"}, "holds a checkpoint"),
        ({"model": {"part": "unheard"}}, "does not have: 'unheard'"),
    ],
)
def test_foreign_and_newer_files_are_refused(tmp_path, refined, change, message):
    path = tmp_path / "fit.pt"
    refined.save(path)
    torch.save(torch.load(path, weights_only=True) | change, path)
    with pytest.raises(ValueError, match=message):
        dd.load(path)


def test_pickled_code_is_not_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save(
        {"format": "pyro-daoden", "format_version": 1, "kind": "fit", "model": Touch()}, tmp_path / "fit.pt"
    )
    with pytest.raises(ValueError, match="pickled objects"):
        dd.load(tmp_path / "fit.pt")
    assert not (tmp_path / "ran").exists()
