"""Each tutorial runs in its short mode, and opens as a notebook. `test_manual_results` runs them in full."""

import manual
import pytest
import torch
from manual import TUTORIALS

pytestmark = pytest.mark.usefixtures("own_store")


def run(path, request):
    request.getfixturevalue("monkeypatch").setenv("PYRO_DAODEN_SHORT", "1")
    return vars(manual.run(path, request))


@pytest.mark.parametrize(
    "path", [own for own in TUTORIALS if "missing" not in own.stem], ids=lambda path: path.stem
)
@pytest.mark.filterwarnings("ignore::UserWarning")  # a fit of three steps earns them
def test_runs_and_draws(path, request, tmp_path):
    run(path, request)
    assert list(tmp_path.glob("*.png"))


def test_plain_pyro_gives_the_density_and_gradient_of_the_fast_model(request):
    found = run(TUTORIALS[0].with_name("7_plain_pyro.py"), request)
    plain, fast = found["plain"], found["fast"]
    assert plain.coefficients.all()
    torch.testing.assert_close(found["fast_density"], found["plain_density"], rtol=1e-5, atol=0)
    ours = fast.transition.field.coefficients, fast.transition.noise.log_level, fast.emission.log_std
    torch.testing.assert_close(
        torch.autograd.grad(found["fast_density"], ours),
        torch.autograd.grad(found["plain_density"], (plain.coefficients, plain.log_q, plain.log_r)),
        rtol=1e-3,
        atol=1e-2,
    )


@pytest.mark.filterwarnings("ignore::UserWarning")  # the textbook's model earns them
def test_the_missing_term_is_named_and_mends_the_checks(request, tmp_path):
    found = run(TUTORIALS[0].with_name("17_missing_term.py"), request)
    term = found["mended"].equations().table.iloc[0]
    assert (term.state, term.term) == ("hare", "hare^2") and term.probability > 0.9
    assert abs(term["mean"] + 1 / 1_500) < 4 * term.sd
    assert found["mended_checks"].ok and not found["first_checks"].ok and list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_opens_as_a_notebook(path):
    cells = pytest.importorskip("jupytext").read(path).cells
    assert cells[0].cell_type == "markdown" and cells[0].source.startswith("# ")
    for cell in cells:
        if cell.cell_type == "code":
            compile(cell.source, path.name, "exec")
        else:
            assert "import " not in cell.source
