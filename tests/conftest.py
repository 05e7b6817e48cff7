import os
from pathlib import Path

# Before any numerical library loads: test workers run side by side, and idle threads spin.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", MPLBACKEND="agg")

import pyro
import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def own_store():
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(scope="session")
def outside_data():
    """The folder of public data sets that docs/benchmarks/setup.md describes."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYRO_DAODEN_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; point PYRO_DAODEN_DATA at them")
    return folder
