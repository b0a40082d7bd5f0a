"""Users' likelihoods that are narrow, have kinks, or hold arrays and modules."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems.cases import relative_error, rms, tucker_tensor
from irtd_jax.likelihoods.working import Model
from irtd_jax.observations import as_given

SHAPE = (24, 20, 12)
ETA, RNG = tucker_tensor(SHAPE, (2, 3, 2)), np.random.default_rng(4)
SEEN, NOISE = RNG.random(SHAPE) < 0.6, RNG.standard_t(3, SHAPE)
EXPOSURE = RNG.uniform(5, 50, SHAPE)
COUNTS = RNG.poisson(EXPOSURE * np.exp(ETA / 2))


class Located(irtd.Likelihood):
    def __init__(self, loss, scale=1.0):
        self.loss, self.scale = loss, scale

    def log_prob(self, y, eta):
        return -self.loss((y - eta) / self.scale)

    def mean(self, eta):
        return eta


def cauchy(z):
    return jnp.log1p(z**2)


def biweight(z):
    return -(jnp.maximum(1 - z**2 / 36, 0) ** 3)


class Exposed(irtd.Likelihood):
    NORMALISED = True

    def __init__(self, exposure):
        self.exposure = exposure

    def log_prob(self, y, eta):
        return y * eta - self.mean(eta)

    def mean(self, eta):
        return self.exposure * jnp.exp(eta)

    def deviance(self, y, eta):
        return (y - self.mean(eta)) ** 2 / self.mean(eta)


def fitted(data, likelihood, mask=SEEN, **settings):
    return irtd.decompose(data, mask, irtd.Auto(likelihood=likelihood, **settings))


def logs_of(fit):
    return np.einsum("abc,ia,jb,kc->ijk", fit.core, *fit.factors, optimize=True)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_likelihood_with_a_kink_gives_the_same_fit_in_any_unit(unit):
    one, other = (fitted(u * (ETA + 0.05 * NOISE), Located(jnp.abs)) for u in (1, unit))
    assert relative_error(one.reconstruct(), ETA) < 0.02
    assert relative_error(other.reconstruct() / unit, np.asarray(one.reconstruct())) < 0.005


@pytest.mark.parametrize("loss", [jnp.abs, cauchy, biweight])
def test_the_error_falls_in_step_with_the_noise(loss):
    for scale in 0.1, 0.001:
        fit = fitted(ETA + scale * NOISE, Located(loss, scale))
        assert fit.rank == (2, 3, 2) and rms(fit.reconstruct() - ETA) < 0.4 * scale


@pytest.mark.parametrize("validate", [False, True])
def test_an_exposure_gives_the_same_rates_in_an_array_and_in_a_list(validate):
    order = np.random.default_rng(5).permutation(SEEN.sum())
    entries = irtd.Entries(np.argwhere(SEEN)[order], COUNTS[SEEN][order], SHAPE)
    dense = fitted(COUNTS, Exposed(EXPOSURE), validate=validate)
    assert rms(logs_of(dense) - ETA / 2) < 0.05
    for exposure in EXPOSURE, EXPOSURE[SEEN][order]:
        listed = fitted(entries, Exposed(exposure), None, validate=validate)
        assert rms(logs_of(listed) - logs_of(dense)) < 0.02
        assert not len(listed.outliers(entries))
    with pytest.raises(ValueError, match="known only at the fitted entries"):
        listed.predict([[0, 0, 0]])


def test_predictions_use_the_exposure_of_their_own_cells():
    by_sensor, holes = np.geomspace(3, 300, SHAPE[2]), np.argwhere(~SEEN)
    means = by_sensor * np.exp(ETA / 2)
    fit = fitted(np.random.default_rng(6).poisson(means), Exposed(by_sensor))
    assert relative_error(fit.predict(holes), means[~SEEN]) < 0.05
    assert_allclose(fit.predict(holes), np.asarray(fit.reconstruct())[~SEEN], rtol=1e-4)
    assert (np.asarray(fit.std(holes)) < 0.5 * means[~SEEN]).all()


def test_a_hidden_cell_s_exposure_has_no_say():
    fits = (fitted(COUNTS, Exposed(np.where(SEEN, EXPOSURE, other))) for other in (1, np.nan))
    assert_array_equal(*(fit.core for fit in fits))


def test_an_array_of_the_wrong_shape_is_refused_by_name():
    with pytest.raises(ValueError, match="Exposed holds an array that does not broadcast"):
        fitted(COUNTS, Exposed(np.ones(7)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Module:
    """Like equinox's, it has a function among its leaves."""

    gains: np.ndarray
    activation: Callable

    def __call__(self, z):
        return self.activation(z * jnp.mean(self.gains))


def test_a_likelihood_may_hold_a_module():
    likelihood = Located(Module(np.full(SHAPE[2], 20.0), cauchy))
    assert len(jax.tree.leaves(likelihood)) == 2
    assert relative_error(fitted(ETA + 0.05 * NOISE, likelihood).reconstruct(), ETA) < 0.02


def test_a_rank_that_is_too_high_for_thin_counts_does_not_blow_the_rates_up():
    rates = 0.3 * np.exp(ETA / 2)
    counts = np.random.default_rng(7).poisson(rates)
    fit = irtd.decompose(counts, SEEN, irtd.Auto(likelihood="counts"), rank=6)
    assert fit.rank == (6, 6, 6)
    assert relative_error(fit.reconstruct(), rates) < relative_error(
        rates.mean() + 0 * rates, rates
    )


def test_a_code_among_counts_is_named():
    coded = np.where(np.random.default_rng(8).random(SHAPE) < 0.002, 99_999, COUNTS)
    with pytest.warns(irtd.cautions.RepeatedValueWarning, match="99999"):
        fitted(coded, "counts")


def test_a_class_that_is_named_like_one_of_ours_is_not_taken_for_it():
    counts = type("Counts", (Located,), {})(jnp.square)
    data = np.einsum("i,j,k->ijk", *(1 + np.random.default_rng(0).random((3, 8))))
    fit = irtd.decompose(data, method=irtd.CP(likelihood=counts, nonnegative=True), rank=1)
    assert relative_error(fit.reconstruct(), data) < 0.01
    with pytest.raises(ValueError, match="means something else"):
        irtd.decompose(data.round(), method=irtd.CP(likelihood="counts"), init=fit)


def marked(self, *learned):
    return self.replace(scale=7.0)


@pytest.mark.parametrize(
    "override",
    [property(marked), lambda self: marked(self), lambda self, learned: marked(learned)],
    ids=["a property", "no argument", "one argument"],
)
def test_reported_works_in_each_released_form(override):
    own = type("Own", (Located,), {"reported": override})(jnp.square)
    assert fitted(ETA + 0.05 * NOISE, own).likelihood.scale == 7
    plain, learned = Located(jnp.abs), Located(jnp.square)
    assert plain.reported is plain.reported() is irtd.Likelihood.reported(plain) is plain
    assert plain.reported(learned) is learned


class Brittle(irtd.Likelihood):
    """It breaks down on more than so many observations."""

    LEARNED = ("precision",)

    def __init__(self, most):
        self.most, self.precision = most, 1.0

    def log_prob(self, y, eta):
        return -self.precision * (y - eta) ** 2

    def mean(self, eta):
        return eta

    def learn(self, y, eta, weights):
        return self.replace(
            precision=jnp.where(jnp.sum(weights) > self.most, np.nan, self.precision)
        )


def test_a_refit_that_diverges_loses_nothing():
    data, brittle = ETA + 0.05 * NOISE, Brittle(SEEN.sum() - 10.0)
    with pytest.warns(irtd.cautions.ConvergenceWarning, match="last refit"):
        fit = fitted(data, brittle, validate=True)
    assert relative_error(fit.reconstruct(), ETA) < 0.04 and np.isfinite(fit.history.error).all()
    with pytest.raises(ValueError, match="your Brittle never gives NaN"):
        fitted(data, brittle)


def test_a_link_that_is_all_but_certain_keeps_its_damping():
    class Coin(irtd.Likelihood):
        def log_prob(self, y, eta):
            return y * eta - jax.nn.softplus(eta)

        def mean(self, eta):
            return jax.nn.sigmoid(eta)

    y, eta = np.float32([[0, 1, 0, 1]]), np.float32([[0, 30, 30, -120]])
    model = Model(
        np.ones((1, 1)), (np.ones((1, 1)), eta.T), 1.0, np.ones(2, int), np.zeros(2, bool)
    )
    for law in Coin(), irtd.Auto(likelihood="binary").likelihood:
        weights = law.linearised(law.observe(as_given(y), None), model)[0].data.mask
        assert np.min(weights) > 0.05
