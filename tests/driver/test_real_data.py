import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems import data as public
from experiments.problems.cases import relative_error, rms, table1_problem

pytestmark = pytest.mark.usefixtures("data_dir")


@pytest.mark.parametrize(("missing", "most"), [(0.5, 0.038), (0.8, 0.048)])
def test_amino_s_wavelengths_are_found_ordered_and_smoothed(missing, most):
    truth, data, _ = table1_problem("amino", missing)
    fit = irtd.decompose(data)
    assert fit.ordered_modes == (1, 2)
    assert relative_error(fit.reconstruct(), truth) < most


def test_shuffled_amino_shows_no_order_and_loses_nothing_by_the_search():
    truth, data, _ = table1_problem("amino", 0.5)
    shuffle = np.ix_(*map(np.random.default_rng(0).permutation, truth.shape))
    fits = [irtd.decompose(data[shuffle], method=irtd.Auto(smooth=s)) for s in ("auto", ())]
    searched, plain = (relative_error(fit.reconstruct(), truth[shuffle]) for fit in fits)
    assert fits[0].ordered_modes == ()
    assert searched < 1.02 * plain and plain < 1.05 * 0.0580


@pytest.mark.filterwarnings("ignore:no observation in slice")
@pytest.mark.parametrize(("validate", "most"), [(False, 0.96), (True, 0.94)])
def test_alog_s_test_entries_are_predicted(validate, most):
    train = irtd.Entries(*public.alog("train"), public.ALOG_SHAPE)
    indices, values = public.alog("test")
    fit = irtd.decompose(train, method=irtd.Auto(validate=validate))
    assert rms(fit.predict(indices) - values) <= most


def test_sugar_s_gaps_are_filled_like_their_neighbours():
    data = public.sugar()
    means = irtd.complete(data, key=2).mean(axis=0)[np.isnan(data).all(axis=0)]
    assert means.min() >= 0 and means.max() < 25  # the spectra fall to 15, 22 and 23 at their edge


def test_hangzhou_s_missing_days_are_filled_and_the_error_foretold():
    counts, observed, scored = public.hangzhou("whole days 0.4")
    result = irtd.impute(counts, observed)
    error = rms((result.filled - counts)[scored])
    assert error <= 26.9
    assert result.error == pytest.approx(error, rel=0.25)


def test_the_scales_of_measured_fluorescence_settle():
    fit = irtd.decompose(public.amino(), method=irtd.Auto(robust=True))
    assert fit.converged and fit.iterations < 250 and np.ptp(fit.noise_scales[1]) > 0
