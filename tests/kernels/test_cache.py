"""Where compiled kernels go when the package's folder cannot be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_daoden as dd

MODULE = """
import gc
from pyro_daoden.kernels.compiled import jit

half = jit.helper(lambda x: x / 2)

@jit.kernel
def quarter(x):
    return half(half(x))

assert quarter(8.0) == 2.0 and gc.isenabled()
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="redirects the cache with XDG_CACHE_HOME")


@pytest.fixture
def install(tmp_path):
    (tmp_path / "pyro_daoden_probe.py").write_text(MODULE)
    (tmp_path / "__pycache__").touch()  # unlike a missing permission, a file in the way also stops root
    return tmp_path


def said(install, cache):
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", "import pyro_daoden_probe"]
    settings["XDG_CACHE_HOME"] = str(cache)
    return subprocess.run(
        command, cwd=install, env=settings, check=True, capture_output=True, text=True
    ).stderr


def test_without_any_writable_folder_the_notice_names_the_remedy(install):
    assert "NUMBA_CACHE_DIR" in said(install, install / "__pycache__" / "cache")


def test_a_read_only_install_compiles_once_and_anew_after_a_change_to_any_kernel(install):
    # `python -c` imports from the working folder first. The probe's own file, which Numba watches, stays.
    shutil.copytree(
        Path(dd.__file__).parent, install / "pyro_daoden", ignore=shutil.ignore_patterns("__pycache__")
    )
    assert said(install, install / "cache").count("compiling kernels") == 1
    assert said(install, install / "cache") == ""
    with (install / "pyro_daoden" / "kernels" / "compiled" / "polynomial.py").open("a") as source:
        source.write("# a new release\n")
    assert "compiling kernels" in said(install, install / "cache")
