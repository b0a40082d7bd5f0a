import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irtd_jax as irtd
from experiments.problems.cases import relative_error

SHAPE, PLAIN = (30, 30, 20), irtd.Auto(scale=(), robust=False)
PLACES = np.indices(SHAPE)
HILBERT = 1 / (1 + PLACES.sum(axis=0))
pytestmark = pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")


def peaks(rng, length):
    return np.exp(-((np.linspace(0, 1, length)[:, None] - rng.random(3)) ** 2) / 0.01)


def sparse(rng, length):
    return rng.exponential(1, (length, 3)) * (rng.random((length, 3)) < 0.35)


def dense(rng, length):
    return rng.normal(size=(length, 3))


def problem(factor, noise, seed, shape=(30, 40, 20)):
    rng = np.random.default_rng(seed)
    truth = 30 * np.einsum("ar,br,cr->abc", *(factor(rng, length) for length in shape))
    holes = rng.random(shape) < 0.4
    return truth, np.where(holes, np.nan, truth + noise * truth.std() * rng.normal(size=shape))


@pytest.mark.parametrize("factor", [peaks, sparse])
@pytest.mark.parametrize("noise", [0, 0.001, 0.02])
def test_signal_in_a_few_slices_is_not_taken_for_wrong_values(factor, noise):
    for seed in range(4):
        truth, data = problem(factor, noise, seed)
        fit = irtd.decompose(data)
        assert fit.rank == (3, 3, 3) and relative_error(fit.reconstruct(), truth) < 0.01


@pytest.mark.parametrize("noise", [0, 0.02])
def test_nor_is_it_under_validation(noise):
    truth, data = problem(peaks, noise, 1)
    fit = irtd.decompose(data, method=irtd.Auto(validate=True))
    assert relative_error(fit.reconstruct(), truth) < 0.01


@pytest.mark.parametrize("fault", ["a wild fibre", "loud slices"])
def test_faults_of_low_rank_are_still_faults(fault):
    truth, data = problem(dense, 0.05, 0)
    rng, units = np.random.default_rng(1), np.ones(SHAPE[2])
    if fault == "a wild fibre":
        data[3, :, 5] = rng.normal(0, 3e3, data.shape[1])
    else:
        units[:4] = 1e4
    fit = irtd.decompose(data * units)
    assert relative_error(fit.reconstruct() / units, truth) < 0.05


def cp(rng, column):
    return np.einsum("ar,br,cr->abc", *(column(rng, np.arange(n)[:, None]) for n in SHAPE))


FAMILIES = {
    "power law": lambda rng: HILBERT ** rng.uniform(0.5, 2),
    "Coulomb kernel": lambda rng: (1 + ((PLACES - rng.integers(10)) ** 2).sum(axis=0)) ** -0.5,
    "exponential kernel": lambda rng: np.exp(-np.sqrt((PLACES**2).sum(0)) / rng.uniform(3, 8)),
    "damped oscillations": lambda rng: cp(
        rng, lambda rng, t: np.exp(-t / rng.uniform(2, 10, 3)) * np.cos(t * rng.uniform(0, 2, 3))
    ),
    "log-normal": lambda rng: cp(rng, lambda rng, t: np.exp(1.5 * rng.normal(size=(len(t), 3)))),
    "Student's t": lambda rng: cp(rng, lambda rng, t: rng.standard_t(2, (len(t), 3))),
}


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:the fit's values in the holes reach")  # as the truth's can
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1e-3, 1e-2, 0.1]), st.sampled_from([0, 0.3]))
def test_on_clean_data_the_default_is_never_much_worse_than_the_plain_fit(
    family, seed, noise, holes
):
    rng = np.random.default_rng(seed)
    truth = FAMILIES[family](rng)
    data = truth + noise * truth.std() * rng.normal(size=SHAPE)
    data[rng.random(SHAPE) < holes] = np.nan
    default, plain = (irtd.decompose(data, method=m).reconstruct() for m in (irtd.Auto(), PLAIN))
    assert relative_error(default, truth) < 1.1 * relative_error(plain, truth)


def spiked(seed):
    rng = np.random.default_rng(seed)
    spikes = (rng.random(SHAPE) < 0.02) * rng.uniform(-1, 1, SHAPE) * (PLACES.max(axis=0) > 3)
    return HILBERT + 1e-4 * rng.normal(size=SHAPE) + spikes


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_is_kept_among_wrong_values_as_large(seed):
    assert relative_error(irtd.decompose(spiked(seed)).reconstruct(), HILBERT) < 2e-3


def test_a_code_on_the_peak_itself_is_still_wrong():
    data = HILBERT + 1e-4 * np.random.default_rng(0).normal(size=SHAPE)
    data[0, 0, 0] = -9999
    assert irtd.decompose(data).outliers(data)[0].tolist() == [0, 0, 0]


def test_noise_in_proportion_to_the_signal_takes_no_rank():
    rng = np.random.default_rng(0)
    truth = cp(rng, lambda rng, t: rng.gamma(0.7, size=(len(t), 3)))
    fit = irtd.decompose(truth * rng.normal(1, 0.1, SHAPE), rng.random(SHAPE) < 0.6)
    assert fit.rank == (3, 3, 3) and relative_error(fit.reconstruct(), truth) < 0.035


def caught(data):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        irtd.decompose(data)
    return {type(warning.message): str(warning.message) for warning in found}


def test_discounted_energy_and_a_repeated_code_are_named_and_nothing_else_is():
    data = problem(dense, 0.05, 0, SHAPE)[1]
    assert not caught(data)
    data[0, :, 0] = np.where(np.arange(30) == 3, 12 * np.nanstd(data), np.nan)
    assert not caught(data)  # one value, with a hundredth of the energy
    data[:6, :8, :4] = -9999
    assert "-9999" in caught(data)[irtd.cautions.RepeatedValueWarning]
    assert "robust=False" in caught(spiked(0))[irtd.cautions.OutlierWarning]


def test_solve_and_step_choose_as_decompose_does():
    truth, clean = problem(dense, 0.05, 0, SHAPE)
    rng, method = np.random.default_rng(1), irtd.Auto(smooth=())
    wrong = clean + (rng.random(SHAPE) < 0.05) * rng.normal(0, 10 * truth.std(), SHAPE)
    # Heavy tails that are signal: the general model would give up the second tensor.
    rare = cp(rng, lambda rng, t: rng.normal(size=(len(t), 3)) ** 5)
    skewed = rare * rng.gamma(2, 0.5, SHAPE)
    solve = jax.jit(lambda data: irtd.solve(data, method=method, max_rank=8))
    for data in (clean, wrong, skewed):
        with warnings.catch_warnings(action="ignore", category=irtd.cautions.RankLimitWarning):
            fit, pure = irtd.decompose(data, method=method, max_rank=8), solve(data)
        assert (bool(pure.robust), pure.outlier_limit) == (
            fit.robust,
            pytest.approx(fit.outlier_limit),
        )
        assert tuple(fit.history.rank[-1]) == fit.rank
        most = 0.1 if data is skewed else 1e-3  # that one has no rank to settle at
        assert relative_error(pure.reconstruct(), np.asarray(fit.reconstruct())) < most
    state = irtd.init(wrong, method=method, max_rank=8)
    while not state.done:
        state = irtd.step(state, wrong)
    assert relative_error(state.reconstruct(), np.asarray(solve(wrong).reconstruct())) < 1e-3


def test_a_choice_that_max_iter_cuts_short_is_not_called_converged():
    rng = np.random.default_rng(1)
    data = problem(dense, 0.05, 0, SHAPE)[1] + 200 * (rng.random(SHAPE) < 0.05) * rng.normal(
        size=SHAPE
    )
    plain = irtd.decompose(data, method=PLAIN)
    with pytest.warns(irtd.cautions.ConvergenceWarning):
        assert not irtd.decompose(data, max_iter=plain.iterations + 2).converged


def test_values_above_a_floor_are_signal_and_wrong_values_on_one_side_are_not():
    rng = np.random.default_rng(2)
    truth = cp(rng, lambda rng, t: rng.normal(size=(len(t), 3)))
    noisy, seen = truth + 0.2 * rng.normal(size=SHAPE), rng.random(SHAPE) < 0.8
    floored = np.maximum(noisy, np.quantile(noisy, 0.9))
    default, plain = (irtd.decompose(floored, seen, m).reconstruct() for m in (irtd.Auto(), PLAIN))
    errors = [relative_error(fill[~seen], floored[~seen]) for fill in (default, plain)]
    assert errors[0] < 1.05 * errors[1]
    raised = noisy + 15 * (rng.random(SHAPE) < 0.15)
    assert relative_error(irtd.decompose(raised).reconstruct(), truth) < 0.05


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.ConvergenceWarning")
def test_a_good_model_is_never_followed_by_a_bad_one_wherever_the_fit_stops():
    truth, data = problem(dense, 0.05, 0, (20, 18, 16))
    rng = np.random.default_rng(3)
    data += (rng.random(data.shape) < 0.04) * rng.normal(0, 12 * truth.std(), data.shape)
    state, stepped = irtd.init(data, max_rank=6), []
    while not state.done:
        state = irtd.step(state, data)
        stepped.append(state.reconstruct())
    limits = range(2, irtd.decompose(data).iterations + 2, 2)
    cut = [irtd.decompose(data, max_iter=limit).reconstruct() for limit in limits]
    for models in stepped, cut:
        errors = np.array([relative_error(model, truth) for model in models])
        assert errors[-1] < 0.03 and errors[np.argmax(errors < 0.1) :].max() < 0.15
