"""A file of every format version keeps loading, with the same numbers. `formats/make.py` writes them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from kinds import CHECKPOINTS, KINDS, SMALL, numbers, own_parts

import pyro_daoden as dd
from pyro_daoden.io.saving import FORMAT_VERSION

RELEASED = Path(__file__).parent / "formats" / "v1"
NUMBERS = json.loads((RELEASED / "numbers.json").read_text())


@pytest.fixture
def spiral():
    """The checkpoints' data, to the last bit. Computed afresh they would differ by processor, as `np.exp` does."""
    return dd.load(RELEASED / "enks.pt").data


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_fit_gives_its_stored_numbers(version):
    path = Path(__file__).parent / "formats" / f"v{version}.pt"
    result, stored = dd.load(path), json.loads(path.with_suffix(".json").read_text())
    table, values = result.equations().table, np.array(stored["values"])
    assert result.refined and len(result.history) == 100 and list(table.state.unique()) == ["x", "y", "z"]
    np.testing.assert_allclose(table["mean"], stored["coefficients"], rtol=1e-6)
    np.testing.assert_allclose(table.sd, stored["sd"], rtol=1e-6)
    np.testing.assert_allclose(result.simulate(stored["start"], 5), stored["rollout"], atol=1e-3)

    # The trained network is only the smoother's start, so a change of its meaning would go unseen elsewhere.
    (proposal,) = result.guide.start.posteriors([result.guide.central()], result.model.prepare(values), 1)
    np.testing.assert_allclose(proposal.mean_path().detach(), stored["guide"], atol=1e-3)
    np.testing.assert_allclose(result.reconstruct(values).mean("draw"), values, atol=0.3)


@pytest.mark.parametrize("version", range(5, FORMAT_VERSION + 1))
def test_stored_draws_give_their_stored_means(version):
    path = RELEASED.with_name(f"v{version}_draws.pt")
    means = dd.load(path).parameters(num_samples=800).mean("draw")
    for name, stored in json.loads(path.with_suffix(".json").read_text()).items():
        # Only the sequences' own values are drawn anew.
        np.testing.assert_allclose(means[name], stored, rtol=0.01 if name == "k_each" else 1e-5, err_msg=name)


@pytest.mark.parametrize("version", range(6, FORMAT_VERSION + 1))
def test_a_stored_discovery_has_its_candidates(version):
    path = RELEASED.with_name(f"v{version}_discovered.pt")
    result, stored = dd.load(path), json.loads(path.with_suffix(".json").read_text())
    assert str(result.candidates) == stored["candidates"] and "in proportion" in stored["candidates"]
    np.testing.assert_allclose(result.simulate([1.0], 3), stored["rollout"])


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_format_1_gives_its_stored_numbers(kind):
    result, stored = dd.load(RELEASED / f"{kind}.pt", **own_parts(kind)), NUMBERS[kind]
    found = numbers(kind, result)
    assert found.keys() == stored.keys() and result.refined == KINDS[kind][1].get("refine", False)
    for name in found.keys() - {"states", "states_sd", "forecast", "forecast_sd"}:
        np.testing.assert_allclose(found[name], stored[name], rtol=1e-5, atol=1e-7, err_msg=name)
    # Draws agree within their Monte Carlo error, whatever order the random numbers are used in.
    for name in ("states", "forecast"):
        sd = np.array(stored[f"{name}_sd"])
        assert (np.abs(np.subtract(found[name], stored[name])) <= 0.3 * sd + 1e-4).all()
        np.testing.assert_allclose(found[f"{name}_sd"], sd, rtol=0.25, atol=1e-4)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_of_format_1_resumes(name, spiral, tmp_path):
    path, stored = shutil.copy(RELEASED / f"{name}.ckpt", tmp_path), NUMBERS[name]
    loss = dd.fit(spiral, checkpoint=path, **SMALL | CHECKPOINTS[name]).history.loss.tolist()
    assert loss[: len(stored["stopped"])] == stored["stopped"] and len(loss) == len(stored["loss"])
    # EM's loss is the misfit of the path that its M-step fits, which is no longer that release's.
    unbroken = (
        dd.fit(spiral, **SMALL | CHECKPOINTS[name]).history.loss.tolist() if name == "em" else stored["loss"]
    )
    assert loss[-1] < unbroken[-1] + 0.2 * abs(unbroken[-1])  # whitened steps may get further


def test_a_checkpoint_of_format_1_keeps_the_default_steps_of_its_release(spiral, tmp_path):
    path = shutil.copy(RELEASED / "default.ckpt", tmp_path)  # interrupted after 6 of 400 steps
    loss = dd.fit(spiral, checkpoint=path, **SMALL | {"steps": None}).history.loss
    assert len(loss) == 400 and loss[0] == 11.382282257080078
