"""The Kalman filter, against one dense Gaussian and its derivatives by autograd."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_daoden import kernels


def dense(jacobian, noise, slope, first, shifts, readings):
    """The log-likelihood, and the smoothed means and covariance."""
    times, states = shifts.shape
    links = torch.block_diag(torch.zeros(states, 0), *jacobian, torch.zeros(0, states))
    spread = (torch.eye(times * states) - links).inverse()
    mean, covariance = spread @ shifts.flatten(), spread @ torch.block_diag(first, *noise) @ spread.T
    seen = slope.any(-1).flatten()
    read = torch.block_diag(*slope)[seen]
    miss, total = readings.flatten()[seen] - read @ mean, read @ covariance @ read.T + torch.eye(len(read))
    gain = covariance @ read.T @ total.inverse()
    value = -(miss @ total.inverse() @ miss + total.logdet()) / 2
    return value, (mean + gain @ miss).view(times, states), covariance - gain @ read @ covariance


@given(st.integers(0, 1000), st.sampled_from([0, 1, 3]), st.sampled_from([3, 12]))
def test_the_likelihood_its_slopes_and_the_smoothed_moments(seed, rank, states):
    torch.manual_seed(seed)
    root, slope = torch.randn(4, states, rank).double(), torch.randn(5, 2, states).double()
    slope[torch.rand(5, 2) < 0.3] = 0
    jacobian, first = torch.randn(4, states, states).double() / states**0.5, torch.eye(states).double()
    shifts, readings = torch.randn(5, states).double(), torch.randn(5, 2).double()
    leaves = [own.requires_grad_() for own in (shifts, root @ root.mT, jacobian)]
    value, means, covariance = dense(leaves[2], leaves[1], slope, first, leaves[0], readings)
    by_shifts, by_noise, by_jacobian = torch.autograd.grad(value, leaves)

    def array(tensor):
        return tensor.detach().numpy()[None].copy()

    found = kernels.Filter(*map(array, (jacobian, leaves[1], slope, first)), np.array([5]))
    filtered = found.forward(array(shifts)[..., None], array(readings)[..., None])
    assert -((found.whitened(filtered) ** 2).sum() + found.log_det[0]) / 2 == pytest.approx(value.item())
    z, r = (part[0] for part in found.backward(filtered)[:2])
    moments = found.moments
    blocks = covariance.view(5, states, 5, states).diagonal(dim1=0, dim2=2).movedim(-1, 0)
    for ours, exact in [
        (z[..., 0], means),
        (moments.covariance[0], blocks),
        (r[..., 0], by_shifts),
        ((r @ r.swapaxes(1, 2) - moments.information[0])[1:] / 2, (by_noise + by_noise.mT) / 2),
        (r[1:] @ z[:-1].swapaxes(1, 2) - moments.by_jacobian[0], by_jacobian),
    ]:
        np.testing.assert_allclose(ours, exact.detach(), atol=1e-7, rtol=1e-7)


def test_a_very_wide_prior_costs_no_digits():
    """A line through precise readings, whose exact answer is a regression in fractions."""
    readings, width = [Fraction(k * k % 7) for k in range(6)], 10**12
    gram = np.array([[sum(Fraction(k ** (i + j)) for k in range(6)) for j in range(2)] for i in range(2)])
    gram += np.diag([Fraction(1, width)] * 2)
    moments = np.array([sum(y * k**i for k, y in enumerate(readings)) for i in range(2)])
    determinant = gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2
    line = np.array([[gram[1, 1], -gram[0, 1]], [-gram[0, 1], gram[0, 0]]]) @ moments / determinant

    jacobian, slope = np.tile([[1.0, 1], [0, 1]], (1, 5, 1, 1)), np.tile([1.0, 0], (1, 6, 1, 1))
    found = kernels.Filter(jacobian, np.zeros((1, 5, 2, 1)), slope, width * np.eye(2), np.array([6]))
    means = found.forward(np.zeros((1, 6, 2, 1)), np.array(readings, float).reshape(1, 6, 1, 1)).means
    np.testing.assert_allclose(means[0, -1, :, 0], [float(line[0] + 5 * line[1]), float(line[1])], rtol=1e-4)
    assert found.log_det[0] == pytest.approx(np.log(float(determinant * width**2)), abs=1e-4)


def test_arrays_of_the_wrong_shape_are_refused():
    jacobian, slope = np.zeros((1, 3, 2, 2)), np.ones((1, 4, 1, 2))
    with pytest.raises(ValueError, match="process noise"):
        kernels.Filter(jacobian, np.ones((1, 2, 2, 1)), slope, np.eye(2), np.array([4]))
    with pytest.raises(ValueError, match="last times"):
        kernels.Filter(jacobian, jacobian, slope, np.eye(2), np.array([5]))
    with pytest.raises(ValueError, match="shifts"):
        kernels.Filter(jacobian, jacobian, slope, np.eye(2), np.array([4])).forward(np.zeros((1, 3, 2, 1)))
