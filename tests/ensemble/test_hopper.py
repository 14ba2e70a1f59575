"""hj.ensemble over real simulations. The figures are from references/gallery_hopper.py."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj

TIGHT = hj.Integrator(rtol=1e-11, atol=1e-11)
TENTH_APEX, ITS_SLOPE = 1.388449293399, 0.0153840358
MARKED = [0, 150, 299]
TAUS = np.linspace(35.0, 68.5, 300)
TAUS[MARKED] = 41.86
WITH_ZENO = np.where(np.arange(300) == 200, 5.0, TAUS)  # Thrust that cannot lift the body.


def hops(tau, throw=False):
    hopper = hj.models.hopper(tau=tau)
    run = hopper.atlas, hopper.section, 0.0, hopper.y0, hopper.args
    return hj.poincare(*run, n=10, integrator=TIGHT, throw=throw)


def test_a_failed_member_keeps_its_own_result():
    crossings = hj.ensemble(hops)(WITH_ZENO)
    assert_allclose(np.asarray(crossings.y)[MARKED, -1, 0], TENTH_APEX, atol=1e-8, rtol=0)
    assert np.flatnonzero(~crossings.ok).tolist() == [200]
    assert (crossings.result == hj.RESULTS.zeno)[200]


def test_a_failed_member_raises_with_its_cause_and_place():
    with pytest.raises(Exception, match="zeno") as caught:
        hj.ensemble(lambda tau: hops(tau, throw=True).y)(WITH_ZENO)
    assert "members 128 to 255" in caught.value.__notes__[-1]


@pytest.mark.slow
def test_a_gradient_from_outside_survives_a_failed_member():
    total = lambda taus: hj.ensemble(lambda tau: hops(tau).y[-1, 0])(taus).sum()
    slopes = np.asarray(jax.jit(jax.grad(total))(WITH_ZENO))
    assert_allclose(slopes[MARKED], ITS_SLOPE, atol=1e-8, rtol=0)
    assert np.isfinite(slopes).all()
