"""A file of every format version keeps loading, with the same numbers. `formats/make.py` writes them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from kinds import CHECKPOINTS, KINDS, LATER_CHECKPOINTS, LATER_KINDS, SMALL, numbers, own_parts

import pyro_daoden as dd
from pyro_daoden.io.saving import FORMAT_VERSION

RELEASED = Path(__file__).parent / "formats" / "v1"
SIXTH = RELEASED.with_name("v6")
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


@pytest.mark.parametrize(
    ("folder", "kind"),
    [*((RELEASED, kind) for kind in KINDS), *((SIXTH, kind) for kind in KINDS | LATER_KINDS)],
    ids=lambda value: getattr(value, "name", value),
)
def test_every_kind_gives_its_stored_numbers(folder, kind):
    result = dd.load(folder / f"{kind}.pt", **own_parts(kind))
    paths = 4000 if folder == RELEASED else 1000  # as they were stored, since weights depend on the count
    found = numbers(
        kind, result, paths, count=1250 if kind in ("fivo", "mlp") else 150
    )  # their tails are heavy
    stored = json.loads((folder / "numbers.json").read_text())[kind]
    assert found.keys() == stored.keys() and result.refined == ("sd" in stored or kind == "mlp")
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


@pytest.mark.parametrize("name", CHECKPOINTS | LATER_CHECKPOINTS)
def test_a_checkpoint_of_format_6_resumes(name, tmp_path):
    path, stored = (
        shutil.copy(SIXTH / f"{name}.ckpt", tmp_path),
        json.loads((SIXTH / "numbers.json").read_text())[name],
    )
    options = SMALL | (CHECKPOINTS | LATER_CHECKPOINTS)[name]
    result = dd.fit(dd.load(SIXTH / "enks.pt").data, checkpoint=path, **options)
    loss, table = result.history.loss.tolist(), result.equations().table
    assert loss[: len(stored["stopped"])] == stored["stopped"] and len(loss) == len(stored["loss"])
    assert (abs(table["mean"] - stored["coefficients"]) < table.sd).all()


def _layout(value):
    """The names in a file, without their values."""
    if isinstance(value, list):
        return [_layout(item) for item in value if isinstance(item, dict)]
    if isinstance(value, dict):
        return {name: item if name in ("part", "family") else _layout(item) for name, item in value.items()}
    return None


@pytest.mark.parametrize("ending", ["", "_draws", "_discovered"])
def test_the_layout_of_the_current_format_is_as_stored(ending, tmp_path):
    """If this fails, raise the version, add a migration, and write new samples."""
    path = RELEASED.with_name(f"v{FORMAT_VERSION}{ending}.pt")
    dd.load(path).save(tmp_path / "again.pt")
    assert _layout(torch.load(tmp_path / "again.pt")) == _layout(torch.load(path))


@pytest.mark.parametrize("kind", KINDS | LATER_KINDS)
def test_a_migrated_fit_is_saved_whole_and_without_the_names_of_classes(kind, tmp_path):
    old = dd.load(SIXTH / f"{kind}.pt", **own_parts(kind))
    old.save(tmp_path / "new.pt")
    new, content = dd.load(tmp_path / "new.pt", **own_parts(kind)), torch.load(tmp_path / "new.pt")
    for part in ("model", "guide"):
        torch.testing.assert_close(*(getattr(own, part).state_dict() for own in (new, old)), rtol=0, atol=0)
        for module in getattr(old, part).modules():
            assert type(module).__module__ == "kinds" or repr(type(module).__name__) not in str(content[part])
    assert new.refined == old.refined and new.notes == old.notes
