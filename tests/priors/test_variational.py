import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import rms
from irtd_jax.observations.base import sampling_from
from irtd_jax.priors import variational


def test_the_variance_ridge_is_what_uncertain_rows_add_on_average():
    rng = np.random.default_rng(0)
    core, deviations = rng.normal(size=(2, 3, 2)), [rng.uniform(0.3, 1, r) for r in (2, 3, 2)]
    factors = [2 * np.linalg.qr(rng.normal(size=(4, r)))[0] for r in core.shape]
    posteriors = [variational.Posterior(np.diag(d**2), np.diag(d**2)) for d in deviations]
    sampling = sampling_from([np.full(4, 16.0)] * 3)

    def gram(spread):
        b, c = (
            rng.choice(a, 400_000) + spread * d * rng.normal(size=(400_000, len(d)))
            for a, d in zip(factors[1:], deviations[1:], strict=True)
        )
        design = np.einsum("abc,mb,mc->ma", core, b, c)
        return design.T @ design / len(design)

    found = variational.variance_ridge(core, factors, posteriors, sampling, 0)
    assert_allclose(found, gram(1) - gram(0), atol=0.03 * found.max())


@pytest.mark.filterwarnings("ignore:no observation in slice")
def test_ratings_gain_from_tastes_that_point_estimates_cannot_hold():
    rng, (users, films) = np.random.default_rng(0), (500, 700)
    tastes = (rng.normal(size=(users, 3)) * [0.35, 0.25, 0.2]) @ rng.normal(size=(3, films))
    liking = 3.5 + rng.normal(0, 0.4, (users, 1)) + rng.normal(0, 0.5, films)
    ratings = np.clip(np.round(liking + tastes + rng.normal(0, 0.8, tastes.shape)), 1, 5)
    eager = np.exp(rng.normal(0, 0.8, (users, 1)) + rng.normal(0, 1, films))
    seen = rng.random(eager.shape) < 0.08 * eager / eager.mean()
    tested = seen & (rng.random(seen.shape) < 0.2)
    places, values = np.argwhere(tested), ratings[tested]
    known = irtd.Entries(np.argwhere(seen & ~tested), ratings[seen & ~tested], seen.shape)

    fit = irtd.decompose(known, method=irtd.Auto(validate=True))
    error = rms(fit.predict(places) - values)
    assert error < 0.98 * rms(irtd.decompose(known).predict(places) - values)
    assert fit.converged and fit.validation_error == pytest.approx(error, rel=0.05)
    low, high = fit.interval(places)
    assert 0.87 < np.mean((low <= values) & (values <= high)) < 0.94
