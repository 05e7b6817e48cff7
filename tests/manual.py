"""Run a page of the manual or a tutorial, in the present folder, and return the names that it has set."""

import re
import runpy
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("tutorials/*.py"))
_BLOCK = re.compile(r"^ *```python[ \t]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """Each block's code, padded so that a traceback gives the page's line numbers."""
    return ["\n" * text.count("\n", 0, at.start(1)) + textwrap.dedent(at[1]) for at in _BLOCK.finditer(text)]


def run(path, request):
    """A page's blocks run from top to bottom, in one namespace."""
    source, monkeypatch = path.read_text(encoding="utf-8"), request.getfixturevalue("monkeypatch")
    if "import arviz" in source:
        pytest.importorskip("arviz")
    needs_data = path in TUTORIALS and "PYRO_DAODEN_DATA" in source
    folder = [str(request.getfixturevalue("outside_data").resolve())] if needs_data else []
    monkeypatch.setattr("sys.argv", [str(path), *folder])
    monkeypatch.chdir(request.getfixturevalue("tmp_path"))
    request.addfinalizer(lambda: pyplot.close("all"))
    if path in TUTORIALS:
        return SimpleNamespace(**runpy.run_path(str(path), run_name="__main__"))
    names = {"__name__": "__main__"}
    for code in blocks(source):
        exec(compile(code, str(path), "exec"), names)
    return SimpleNamespace(**names)
