"""Pyro before 1.9.2 cannot read back the store that it saved, under the versions of torch that we allow."""

import numpy as np
import pyro
from torch.testing import assert_close

import pyro_daoden as dd


def test_a_saved_param_store_is_restored(tmp_path):
    data = dd.Observations(np.random.default_rng(0).normal(size=(2, 6, 1)))
    store = pyro.get_param_store()
    with store.scope():
        model = dd.StateSpaceModel.for_data(data, name="saved")
        model(data)
        before = {name: value.detach().clone() for name, value in store.items()}
        store.save(tmp_path / "store.pt")
        store.clear()
        store.load(tmp_path / "store.pt")
        assert before
        assert_close(dict(store.items()), before)
