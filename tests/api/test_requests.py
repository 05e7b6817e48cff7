"""Requests that are too large, or long."""

import numpy as np
import pytest
import relaxation as known
import torch

import pyro_daoden as dd
from pyro_daoden import memory
from pyro_daoden.results.forecasts import ahead, backtest

HUGE = 10**12
DATA = np.zeros((20, 1))
CALLS = {
    "reconstruct": lambda fit: fit.reconstruct(DATA, num_samples=HUGE),
    "between": lambda fit: fit.reconstruct(DATA, between=HUGE),
    "forecast steps": lambda fit: fit.forecast(DATA, HUGE),
    "forecast draws": lambda fit: fit.forecast(DATA, 1, num_samples=np.int64(HUGE)),
    "backtest": lambda fit: fit.backtest(DATA, 2, num_samples=HUGE),
    "replicate": lambda fit: fit.replicate(DATA, num_samples=HUGE),
    "simulate": lambda fit: fit.simulate([0.0], HUGE),
    "parameters": lambda fit: fit.parameters(num_samples=HUGE),
    "log_evidence": lambda fit: fit.log_evidence(DATA, num_particles=HUGE),
    "to_arviz": lambda fit: fit.to_arviz(DATA, num_samples=HUGE),
    "systems": lambda _: dd.systems.lorenz96(HUGE),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_what_cannot_fit_is_refused_with_its_size(call):
    with pytest.raises(ValueError, match=r"would need at least [\d,.]+ GB of memory.*(Lower|fewer)"):
        call(known.fit())


@pytest.mark.parametrize(
    ("line", "version"), [("0::/job/step", "_VERSION_2"), ("4:memory:/job/step", "_VERSION_1")]
)
def test_the_limit_of_a_group_above_the_process_counts(tmp_path, monkeypatch, line, version):
    for folder, limit in (("job/step", "max"), ("job", "200000000"), ("other", "1")):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "limit").write_text(f"{limit}\n")
    (tmp_path / "groups").write_text(f"5:pids:/other\n{line}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, version, (tmp_path, "limit"))
    memory.check_memory("This", 1.9e8, "")
    with pytest.raises(ValueError, match=r"there are 0\.2 GB"):
        memory.check_memory("This", 2.1e8, "")


def test_a_forecast_in_stretches_is_the_same_forecast(monkeypatch):
    fit, past = known.fit(q=1e-9, r=1e-3), np.array([[[3.0], [np.nan], [np.nan]], [[1.0], [0.8], [np.nan]]])
    found = []
    for entries in (ahead.ENTRIES, 30):
        monkeypatch.setattr(ahead, "ENTRIES", entries)
        torch.manual_seed(0)
        found.append(fit.forecast(past, 8, num_samples=5))
    np.testing.assert_allclose(*found, atol=6e-3)
    np.testing.assert_allclose(found[1][0, 0, :, 0], 3 * known.DECAY ** np.arange(3, 11), atol=6e-3)


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_backtest_shows_its_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr(backtest, "_PATIENCE", 0)
    known.fit().backtest(DATA, 3, progress=progress)
    assert ("backtest: 100%" in capsys.readouterr().err) == progress
