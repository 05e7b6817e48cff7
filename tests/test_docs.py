"""The Python blocks of each page run, with their fits cut short. `test_manual_results` runs them in full."""

import re
from typing import get_type_hints

import manual
import pytest
from manual import PAGES, ROOT, blocks

import pyro_daoden as dd
from pyro_daoden.inference.refinement import coordinates, newton, noise, run, starts

STEPS, PASSES, SEQUENCES = 10, 1, 20


@pytest.fixture
def short_fits(monkeypatch):
    fit, lorenz63 = dd.fit, dd.systems.lorenz63

    def short_fit(data, *, steps=None, **options):
        return fit(data, steps=min(steps or STEPS, STEPS), **options | {"progress": False})

    def short_maximise(estimate, passes, *rest, **options):
        return newton.maximise(estimate, min(passes, PASSES), *rest, **options)

    def few_sequences(sequences=SEQUENCES, *rest, **options):
        return lorenz63(sequences, *rest, **options)

    monkeypatch.setattr(dd, "fit", short_fit)
    monkeypatch.setattr(dd.systems, "lorenz63", few_sequences)
    for module in (coordinates, noise, run, starts):
        monkeypatch.setattr(module, "maximise", short_maximise)


def test_blocks_are_found():
    text = "```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert blocks(text) == ["\na = 1\n", "\n" * 8 + "b = 2\n"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::UserWarning")  # a fit of ten steps earns them
def test_page_runs(page, short_fits, own_store, request):
    manual.run(page, request)


def test_the_api_reference_has_the_public_names_and_no_others():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    returned = [get_type_hints(method)["return"] for method in (dd.Fit.equations, dd.Fit.summary)]
    public = [f"pyro_daoden.{name}" for name in dd.__all__]
    public += [f"{kind.__module__}.{kind.__name__}" for kind in returned]
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public)
