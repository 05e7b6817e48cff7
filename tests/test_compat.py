"""Each private name of Pyro, torch or Numba that `compat` uses still exists, and still does what it did."""

import copy
import re
from pathlib import Path

import numba
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoNormal, init_to_mean
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import nn

from pyro_daoden import compat


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope():
        yield


class Part(PyroModule):
    def __init__(self):
        super().__init__()
        self.child = nn.Linear(1, 1)
        self.rate = PyroSample(dist.Normal(0.0, 1.0))
        self.width = PyroParam(torch.ones(1), dist.constraints.positive)

    def forward(self):
        return self.rate * self.width


def test_what_a_module_holds():
    part = Part()
    assert list(compat.children(part)) == ["child"]
    assert list(compat.own_parameters(part)) == ["width_unconstrained"]
    assert isinstance(compat.own_priors(part)["rate"], dist.Normal)
    assert compat.own_constraints(part) == {"width": dist.constraints.positive}


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_hooks(register):
    module = nn.Identity()
    assert not compat.has_hooks(module)
    getattr(module, register)(lambda *_: None)
    assert compat.has_hooks(module)


def test_a_prefix_names_the_statements():
    part = Part()
    compat.set_prefix(part, "mine")
    assert {"mine.rate", "mine.width"} <= set(poutine.trace(part).get_trace().nodes)


def test_the_store():
    pyro.param("width", torch.ones(1), constraint=dist.constraints.positive)
    assert compat.stored_parameter("width").item() == 0
    compat.remove_parameter("width")
    assert pyro.get_param_store().get_state() == {"params": {}, "constraints": {}}


def test_sites_of_a_trace_in_progress():
    with poutine.trace():
        pyro.deterministic("twice", 2 * pyro.sample("once", dist.Normal(0.0, 1.0)))
        (sites,) = compat.traces_in_progress()
    assert compat.is_deterministic(sites["twice"]) and not compat.is_deterministic(sites["once"])


def test_an_autoguide_shows_its_initialiser():
    assert compat.initialiser(AutoNormal(lambda: None, init_loc_fn=print)).init_fn is print


def test_an_initialiser_in_progress():
    seen = []
    AutoNormal(lambda: seen.extend(compat.initialisers_in_progress()) or Part()(), init_loc_fn=init_to_mean)()
    assert seen == [init_to_mean] and compat.initialisers_in_progress() == []


def test_a_copied_autoguide_gets_its_model_back():
    part = Part()
    auto = copy.deepcopy(AutoNormal(part))
    compat.attach_autoguides(auto, part)
    assert auto.model is part


def test_a_handler_sees_samples():
    class Seven(compat.SampleHandler):
        def on_sample(self, site):
            site["value"] = torch.tensor(7.0)

    with Seven():
        assert pyro.sample("x", dist.Normal(0.0, 1.0)) == 7


def test_the_abstract_method_of_elbo():
    assert ELBO.__abstractmethods__ == {"_get_trace"} and not compat.TracedELBO.__abstractmethods__


def test_a_function_without_reference_counting_cannot_allocate():
    assert numba.njit(**compat.reference_counting(True))(lambda: np.zeros(3).sum())() == 0
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**compat.reference_counting(False))(lambda: np.zeros(3).sum())()


def test_no_other_module_reads_a_private_attribute():
    private = re.compile(r"(?<!\bself)(?<!\bcls)(?<!super\(\))\._(?!_|replace\b|asdict\b|fields\b)[a-z]\w*")
    package = Path(compat.__file__).parent
    sources = {path: path.read_text(encoding="utf-8") for path in package.rglob("*.py")}
    foreign = [
        (path.name, name)
        for path, source in sources.items()
        for name in private.findall(source)
        if path.name != "compat.py" and f"self{name}" not in source  # a class may read its own
    ]
    assert foreign == []
