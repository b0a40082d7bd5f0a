import jax
import numpy as np
import pytest
import scipy.io

import irtd_jax as irtd
from experiments.problems.data import fetch
from irtd_jax.cli.checkpoint import Checkpoint
from tests.additive.planted import (
    COUNTS,
    HOLEY,
    METHOD,
    RATES,
    SEEN,
    SHAPE,
    error,
    rates,
    with_zeros,
)


@pytest.fixture(scope="module")
def fit():
    return irtd.decompose(HOLEY, method=METHOD)


def test_the_parts_are_found_and_hidden_values_play_no_part(fit):
    assert fit.rank == (3, 3, 3) and error(fit, RATES) < 0.07
    assert min(np.min(part) for part in (fit.weights, *fit.factors)) >= 0
    masked = irtd.decompose(np.where(SEEN, COUNTS, -7.5), SEEN, METHOD)
    np.testing.assert_array_equal(masked.reconstruct(), fit.reconstruct())


@pytest.mark.parametrize(
    ("draw", "fano_factor", "dispersion"),
    [
        (lambda rng, mean: mean, 1, 0),
        (lambda rng, mean: mean * rng.gamma(4, 0.25, mean.shape), 1, 0.25),
        (lambda rng, mean: rng.gamma(mean / 2, 2), 3, 0),
    ],
    ids=["Poisson", "straying rates", "bursts"],
)
def test_the_rank_and_the_intervals_allow_for_overdispersion(draw, fano_factor, dispersion):
    rng, mean = np.random.default_rng(0), rates(size=4)
    counts = rng.poisson(draw(rng, mean))
    fit = irtd.decompose(counts, SEEN, METHOD)
    assert fit.rank == (3, 3, 3)
    assert fit.likelihood.fano_factor == pytest.approx(fano_factor, abs=0.4)
    assert fit.likelihood.dispersion == pytest.approx(dispersion, abs=0.05)
    holes = ~SEEN & (mean > 10)  # where whole numbers are fine enough
    places, (low, high) = np.argwhere(holes), fit.interval(np.argwhere(holes))
    assert 0.87 < np.mean((low <= counts[holes]) & (counts[holes] <= high)) < 0.94
    assert 0.8 < np.mean(abs(fit.predict(places) - mean[holes]) < 1.645 * fit.std(places)) < 0.97


def test_a_huge_list_is_fitted_and_projected_with_its_zeros_unlisted():
    counts, shape = COUNTS[:, :, :8], (3000, 3000, 3000)
    places, values = 100 * np.argwhere(counts), counts[counts > 0]
    events = irtd.Entries(places, values, shape, fill_value=0)
    fit = irtd.decompose(events, method=METHOD)
    assert fit.rank == (3, 3, 3)
    truth = RATES[:, :, :8][counts > 0]
    assert np.linalg.norm(fit.predict(places) - truth) < 0.1 * np.linalg.norm(truth)
    again = fit.project(events)
    np.testing.assert_allclose(again.factors[0], fit.factors[0], atol=0.005)
    assert again.explained_variance == pytest.approx(fit.explained_variance, abs=0.002)


def test_new_samples_with_holes_and_as_a_list(fit):
    assert error(fit.project(np.where(~SEEN, COUNTS, np.nan)), RATES) < 0.1
    new = COUNTS[:4] * np.arange(4)[:, None, None]  # the first is all zeros
    dense, listed = fit.project(new), fit.project(with_zeros(new))
    np.testing.assert_allclose(listed.reconstruct(), dense.reconstruct(), rtol=1e-3, atol=1e-4)
    assert listed.explained_variance == pytest.approx(dense.explained_variance, abs=1e-4)
    assert np.max(listed.reconstruct()[0]) < 0.01


def test_a_wrong_count_is_an_outlier(fit):
    wrong = HOLEY.copy()
    wrong[tuple(place := np.argwhere(SEEN & (RATES < 1))[5])] = 25
    assert fit.outliers(wrong).tolist() == [place.tolist()]


def test_no_event_at_all_gives_the_rate_zero():
    fit = irtd.decompose(np.zeros(SHAPE), method=METHOD)
    assert np.max(fit.reconstruct()) < 1e-9 and not np.any(fit.interval([[0, 0, 0]]))


def test_no_term_escapes_into_the_holes(data_dir):
    trips = scipy.io.loadmat(fetch("tensors/nyc_taxi.mat"))["tensor"][:, :, : 7 * 24]
    seen = np.random.default_rng(0).random(trips.shape) >= 0.9
    assert error(irtd.decompose(trips, seen, METHOD), trips) < 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_start_with_zeros_or_the_wrong_sign_is_left_behind(sign):
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 2)) * (rng.random((n, 2)) < 0.5) for n in SHAPE]
    fit = irtd.decompose(HOLEY, method=METHOD, init=(sign * np.ones(2), factors))
    assert fit.rank == (3, 3, 3) and error(fit, RATES) < 0.07


def test_a_saved_fit_keeps_its_link_and_its_variance(tmp_path):
    fit = irtd.decompose(3 * HOLEY, method=METHOD)
    irtd.save(tmp_path / "fit.npz", fit)
    loaded, places = irtd.load(tmp_path / "fit.npz"), np.argwhere(~SEEN)
    assert loaded.likelihood.fano_factor > 2.5
    np.testing.assert_array_equal(loaded.interval(places), fit.interval(places))
    with np.load(tmp_path / "fit.npz") as arrays:  # an older reader would not know the link
        assert arrays["irtd_format"] == 5
    assert error(irtd.decompose(HOLEY, method=loaded.method, init=loaded), RATES) < 0.07


def test_a_checkpoint_resumes_to_the_same_bits(fit, tmp_path):
    class Stopped(Checkpoint):
        def __call__(self, fit):
            super().__call__(fit)
            if fit.iterations == 70:
                raise KeyboardInterrupt

    first, second = (kind(tmp_path / "out", HOLEY, [], {}) for kind in (Stopped, Checkpoint))
    with pytest.raises(KeyboardInterrupt), first.guarding():
        irtd.decompose(HOLEY, method=METHOD, callback=first)
    second.resume()
    assert second.latest.iterations == 70
    resumed = irtd.decompose(HOLEY, method=METHOD, callback=second)
    np.testing.assert_array_equal(resumed.factors[0], fit.factors[0])


def test_each_member_of_a_batch_finds_its_rank_and_a_negative_count_is_not_fitted():
    two, wrong = np.random.default_rng(0).poisson(rates(1, rank=2)), COUNTS - (COUNTS == 5) * 6
    solve = jax.vmap(lambda counts: irtd.solve(counts, method=METHOD, max_rank=5))
    fits = solve(np.stack([HOLEY, two, wrong]))
    assert fits.rank[:2, 0].tolist() == [3, 2] and fits.converged.tolist() == [True, True, False]


def test_a_survey_allows_for_overdispersion():
    rng = np.random.default_rng(0)
    found = irtd.survey(rng.poisson(RATES * rng.gamma(2, 0.5, SHAPE)), method=METHOD, max_rank=5)
    assert found.rank == 3 and found.to_pandas()["verdict"][4] == "noise"
    assert irtd.survey(rng.poisson(2, SHAPE), method=METHOD, max_rank=5).rank == 0
