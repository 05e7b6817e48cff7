import numpy as np

import pyro_daoden as dd


def test_refining_a_point_estimate_frees_its_noise():
    data, _, obs_std = dd.systems.lorenz63(20, 50, noise=0.03)
    result = dd.fit(data, method="map", refine=True, steps=100, progress=False)
    # Unrefined, it holds R at a tenth of the spread or more, and Q above 0.02 of it.
    np.testing.assert_allclose(result.model.emission.noise_std.detach(), obs_std, rtol=0.1)
    assert (result.model.transition.noise.level() < 0.01 * result.model.units.scale).all()
