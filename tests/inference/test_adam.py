import pytest
import torch

from pyro_daoden.inference.adam import Adam


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("before", [0, 3])
def test_it_continues_from_torchs_state_as_torch_does(dtype, before):
    theirs = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((2, 3), ())]
    reference = torch.optim.Adam(theirs, lr=0.1, betas=(0.9, 0.99), fused=True)

    def step():
        for parameter in theirs:
            parameter.grad = torch.randn_like(parameter)
        reference.step()
        return [parameter.grad for parameter in theirs]

    for _ in range(before):
        step()
    optimiser = Adam([parameter.detach().clone() for parameter in theirs])
    optimiser.load_state_dict(reference.state_dict())
    for _ in range(3):
        optimiser.step(step(), 0.1)
    assert all(map(torch.equal, optimiser.parameters, theirs))
