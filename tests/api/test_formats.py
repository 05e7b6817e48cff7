"""A file of every format version keeps loading, with the same numbers. `formats/make.py` writes them."""

import json
from pathlib import Path

import numpy as np
import pytest

import pyro_daoden as dd
from pyro_daoden.training.files import FORMAT_VERSION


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
    (proposal,) = result.guide.start.posteriors(
        [result.guide.central_parts()], result.model.prepare(values), 1
    )
    np.testing.assert_allclose(proposal.mean_path().detach(), stored["guide"], atol=1e-3)
    np.testing.assert_allclose(result.reconstruct(values).mean("draw"), values, atol=0.3)
