import pytest
import torch
from torch.testing import assert_close

from pyro_daoden.marginal.gmres import gmres


@pytest.mark.parametrize("coupling", [0.0, 0.1, 2.0])
def test_it_solves_a_linear_system(coupling):
    matrix, given = torch.eye(6).double() + coupling * torch.randn(6, 6).double(), torch.randn(2, 3).double()
    found = gmres(lambda x: (matrix @ x.flatten()).view(2, 3), given, 1e-10, 6)
    assert_close(found.flatten(), torch.linalg.solve(matrix, given.flatten()))


def test_an_overflow_shows():
    assert gmres(lambda x: x / 0, torch.ones(3), 0.1, 5).isnan().all()
