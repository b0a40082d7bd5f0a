from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import irtd_jax as irtd
from irtd_jax.engine.source import Source
from irtd_jax.execution.program import Program
from irtd_jax.likelihoods.gaussian import GAUSSIAN
from irtd_jax.observations import observe
from irtd_jax.penalties import LOG_SUM
from irtd_jax.priors.base import INDEPENDENT
from irtd_jax.structures.diagonal_core import DiagonalCore
from irtd_jax.structures.terms import CPProblem, Terms, normalised

LEAN = {"smooth": (), "scale": (), "robust": False}


def product(factors):
    letters = "ijklm"[: len(factors)]
    return np.einsum(",".join(n + "r" for n in letters) + "->" + letters, *factors, optimize=True)


def planted(shape=(16, 14, 12), rank=3, missing=0.5, noise=0.05, seed=0, draw=None):
    rng = np.random.default_rng(seed)
    factors = [draw(rng, (n, rank)) if draw else rng.normal(size=(n, rank)) for n in shape]
    truth = product(factors)
    data = truth + noise * np.sqrt(np.mean(abs(truth) ** 2)) * rng.normal(size=shape)
    return factors, truth, np.where(rng.random(shape) < missing, np.nan, data)


def error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def congruence(true, found):
    def cosines(a, b):
        return abs(a.conj().T @ b) / np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))

    products = np.prod([cosines(a, b) for a, b in zip(true, found, strict=True)], axis=0)
    return products[linear_sum_assignment(-products)].min()


def listed(data):
    return irtd.Entries(np.argwhere(~np.isnan(data)), data[~np.isnan(data)], data.shape)


def positive(rng, size):
    return rng.gamma(0.5, size=size)


def collinear(rng, size):
    return 0.8**0.5 * rng.normal(size=(size[0], 1)) + 0.2**0.5 * rng.normal(size=size)


def spiral(rng, size):
    return rng.normal(size=size) + 1j * rng.normal(size=size)


KINDS = {
    "plain": ({}, {}),
    "few observations": ({"shape": (24,) * 3, "rank": 8, "missing": 0.87, "noise": 0.03}, {}),
    "more components than rows": (
        {"shape": (9,) * 3, "rank": 12, "missing": 0.1, "noise": 0.02},
        {},
    ),
    "collinear": ({"shape": (24,) * 3, "draw": collinear, "noise": 0.02}, {}),
    "order 4": ({"shape": (9, 8, 7, 3), "rank": 5}, {}),
    "complex": ({"draw": spiral}, {}),
    "no noise": ({"noise": 0}, {}),
    "non-negative matrix": (
        {"shape": (80, 60), "draw": positive, "noise": 0.01},
        {"nonnegative": True},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_components_and_their_number_are_found(kind):
    factors, truth, data = planted(**KINDS[kind][0])
    fit = irtd.decompose(data, method=irtd.CP(**KINDS[kind][1]))
    weights, found = fit.components()
    assert fit.rank == (len(weights),) * truth.ndim == (factors[0].shape[1],) * truth.ndim
    assert error(fit.reconstruct(), truth) < 0.03 and congruence(factors, found) > 0.97
    assert (np.diff(weights) <= 0).all() and weights[-1] > 0
    np.testing.assert_allclose([np.linalg.norm(a, axis=0) for a in found], 1, rtol=1e-5)
    assert error(product([found[0] * weights, *found[1:]]), np.asarray(fit.reconstruct())) < 1e-5


@pytest.fixture(scope="module")
def fitted():
    _, truth, data = planted()
    return truth, data, irtd.decompose(data, method=irtd.CP())


def test_a_list_gives_the_arrays_fit(fitted):
    _, data, fit = fitted
    other = irtd.decompose(listed(data), method=irtd.CP())
    assert (
        other.rank == fit.rank and error(other.reconstruct(), np.asarray(fit.reconstruct())) < 3e-3
    )


def test_the_core_is_the_weights_diagonal_and_other_libraries_take_the_components(fitted):
    import pyttb
    import tensorly

    _, data, fit = fitted
    (weights, factors), model = fit.components(), np.asarray(fit.reconstruct())
    assert fit.core.shape == fit.rank and np.count_nonzero(fit.core) == 3
    np.testing.assert_allclose(np.einsum("rrr->r", fit.core), weights)
    theirs = tensorly.cp_tensor.CPTensor(fit.components()), pyttb.ktensor(factors, weights)
    for tensor in (
        theirs[0].to_tensor(),
        theirs[1].full().data,
        tensorly.tucker_to_tensor(jax.device_get(fit.tucker)),
    ):
        assert error(tensor, model) < 1e-5
    for start in (*theirs, fit, (None, [factors[0] * weights, *factors[1:]]), irtd.decompose(data)):
        again = irtd.decompose(data, method=irtd.CP(), init=start)
        assert again.rank == fit.rank and error(again.reconstruct(), model) < 3e-3
        assert again.history.error[0] < 2 * fit.noise_std
    assert irtd.decompose(data, init=fit).rank == fit.rank


def test_intervals_cover_and_new_slices_are_projected(fitted):
    truth, data, fit = fitted
    holes = np.argwhere(np.isnan(data))
    misses = np.abs(fit.predict(holes) - truth[np.isnan(data)])
    assert 0.8 < np.mean(misses < 1.645 * fit.std(holes)) < 0.97
    low, high = fit.interval(holes)
    np.testing.assert_allclose(np.median(high - low), 3.29 * fit.noise_std, rtol=0.15)
    projected = fit.project(data[:4])
    assert error(projected.reconstruct(), truth[:4]) < 0.03 and len(projected.components()[0]) == 3


def test_a_fit_is_saved_whole_and_drawn(fitted, tmp_path):
    _, data, fit = fitted
    irtd.save(tmp_path / "fit.npz", fit)
    loaded = irtd.load(tmp_path / "fit.npz")
    np.testing.assert_equal(tuple(loaded.components()), tuple(fit.components()))
    np.testing.assert_array_equal(loaded.std([[1, 2, 3]]), fit.std([[1, 2, 3]]))
    assert len(irtd.plot(loaded, data).axes) >= 9


def test_rank_and_max_rank_count_components(fitted):
    _, data, _ = fitted
    assert irtd.decompose(data, method=irtd.CP(**LEAN), rank=5).rank == (5, 5, 5)
    with pytest.warns(irtd.cautions.RankLimitWarning):
        assert irtd.decompose(data, method=irtd.CP(**LEAN), max_rank=2).rank == (2, 2, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rank": (2, 3, 3)}, "one integer"),
        ({"rank": 999}, "any tensor of this shape"),
        ({"rank": 3, "max_rank": 2}, "above max_rank"),
        ({"modes": (0, 1)}, "a factor in every mode"),
        ({"max_error": 0.1}, "max_error needs"),
        (
            {"init": (np.ones((1, 1, 1)), [np.ones((n, 1)) for n in (16, 14, 12)])},
            "not from a core",
        ),
    ],
)
def test_what_cp_cannot_do_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        irtd.decompose(planted()[2], method=irtd.CP(), **arguments)


def test_other_components_than_the_fitted_ones_are_refused(fitted):
    for arguments in {"n": 2}, {"nonnegative": True}:
        with pytest.raises(ValueError, match="fit again"):
            fitted[2].components(**arguments)


def test_outliers_mixed_units_weights_and_validation():
    _, truth, data = planted((24, 20, 16))
    rng, units = np.random.default_rng(1), np.geomspace(1e-3, 1e3, 16)
    dirty = (data + 12 * (rng.random(data.shape) < 0.03) * rng.normal(size=data.shape)) * units
    with pytest.warns(irtd.cautions.OutlierWarning):
        fit = irtd.decompose(dirty, method=irtd.CP())
    assert fit.robust and fit.rank == (3, 3, 3) and error(fit.reconstruct() / units, truth) < 0.02
    weights = np.where(rng.random(data.shape) < 0.5, 1, 1e-3)
    noisy = data + (weights < 1) * rng.normal(0, 2, data.shape)
    assert (
        error(irtd.decompose(noisy, method=irtd.CP(), weights=weights).reconstruct(), truth) < 0.03
    )
    checked = irtd.decompose(data, method=irtd.CP(validate=True))
    assert checked.rank == (3, 3, 3) and 1 < checked.validation_error / checked.noise_std < 1.25


@pytest.mark.parametrize("likelihood", ["counts", "binary"])
def test_counts_and_links(likelihood):
    rng, eta = np.random.default_rng(1), planted((30, 24, 20), 2)[1].clip(-99, 99) / 2
    eta = {"counts": eta / 2 + 2, "binary": 3 * eta}[likelihood]
    data = (
        rng.poisson(np.exp(eta)) if likelihood == "counts" else eta > rng.logistic(size=eta.shape)
    )
    fit = irtd.decompose(data, method=irtd.CP(likelihood=likelihood))
    means = np.asarray(fit.likelihood.mean(eta))
    assert fit.rank[0] == 2 + (likelihood == "counts") and error(fit.reconstruct(), means) < 0.1


def test_constraints_hold():
    class Centred(irtd.priors.Constraint):
        def project(self, column):
            return column - column.mean()

    rng, places = np.random.default_rng(0), np.arange(40)[:, None]
    peaks, scores = np.exp(-(((places - [10, 18, 30]) / 4) ** 2)), rng.normal(size=(12, 3))
    truth = product([peaks, scores - scores.mean(0), positive(rng, (10, 3))])
    method = irtd.CP(priors={0: irtd.priors.Unimodal(), 1: Centred()}, nonnegative=(2,))
    fit = irtd.decompose(truth + rng.normal(0, 0.02, truth.shape), method=method)
    first, second, third = fit.components()[1]
    assert fit.rank[0] == 3 and error(fit.reconstruct(), truth) < 0.04 and third.min() >= 0
    assert (np.diff(first, axis=0) * np.sign(first.argmax(0) - places[1:] + 0.5) >= -1e-6).all()
    np.testing.assert_allclose(second.mean(0), 0, atol=1e-6)


@pytest.mark.parametrize("slices", [(), (8,)], ids=["matrix", "stack"])
def test_symmetric_modes_share_a_factor_and_one_triangle_is_enough(slices):
    rng = np.random.default_rng(0)
    nodes = rng.normal(size=(30, 3))
    truth = product([nodes * [1, -1, 1], nodes, *(rng.normal(size=(n, 3)) for n in slices)])
    below = np.greater_equal(*np.indices(truth.shape)[:2])
    fit = irtd.decompose(truth + rng.normal(0, 0.05, truth.shape), below, irtd.CP(symmetric=(0, 1)))
    assert fit.rank[0] == 3 and error(fit.reconstruct(), truth) < 0.03
    np.testing.assert_array_equal(fit.factors[0], fit.factors[1])


def test_features_predict_a_slice_that_has_no_observation():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 5))
    truth = product([features @ rng.normal(size=(5, 3)), *rng.normal(size=(2, 12, 3))])
    data = np.where(
        np.arange(60)[:, None, None] < 10, np.nan, truth + rng.normal(0, 0.3, truth.shape)
    )
    fit = irtd.decompose(data, method=irtd.CP(priors={0: irtd.priors.Features(features)}))
    assert error(fit.reconstruct()[:10], truth[:10]) < 0.1


def test_sixty_components_in_five_modes_build_no_core():
    _, truth, data = planted((7,) * 5, 60, 0, 0.01)
    fit = irtd.decompose(data, method=irtd.CP(**LEAN), rank=60)
    assert error(fit.predict(np.argwhere(truth == truth)), truth.ravel()) < 0.01
    assert max(np.size(leaf) for leaf in jax.tree.leaves(fit)) <= 7 * 60 * 60


def objective(data, terms, charge):
    """The stated one, in plain NumPy."""
    weights, factors = (
        np.asarray(terms.weights[0], float),
        [np.asarray(a, float) for a in terms.factors.values()],
    )
    errors = data - product([factors[0] * weights, *factors[1:]])
    sizes = weights**2 * np.prod([np.sum(a**2, axis=0) for a in factors], axis=0)
    return np.nansum(errors**2) + charge * np.sum(
        np.log(np.mean(data == data) * sizes / charge + 1e-12)
    )


@Program
def swept(data, terms, charge, prior):
    seen = observe(data)
    layout = ((0, 1, 2),), {0: prior, 1: INDEPENDENT, 2: prior}, dict(enumerate(seen.sampling.seen))
    sources, workings = (
        (Source(seen, GAUSSIAN, (0, 1, 2)),),
        [SimpleNamespace(data=seen, residual=None)],
    )
    costs = charge * jnp.ones_like(terms.weights), None
    problem = CPProblem(*layout, sources, workings, jnp.ones(1), 1, LOG_SUM, None, None, 1, *costs)
    structure = DiagonalCore(leap=terms, streak=jnp.ones(()), leverages=jnp.zeros(1))
    start = normalised(problem, terms)[0]
    new = normalised(problem, structure.swept(problem, start).model)[0]
    bar = problem.objective(start, problem.losses(start))
    return start, new, structure.extrapolated(problem, start, new, bar)[0]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.floats(0.01, 3),
    st.sampled_from([INDEPENDENT, irtd.priors.NonNegative(), irtd.priors.Sparse(4)]),
)
def test_no_sweep_raises_the_objective(seed, charge, prior):
    data = planted((7, 6, 5), 3, 0.2, 0.3, seed, positive)[2]
    data, rng = data / np.sqrt(np.nanmean(data**2)), np.random.default_rng(seed)
    terms = Terms(np.full((1, 4), 0.5), {n: rng.gamma(1, size=(7 - n, 4)) for n in range(3)})
    for _ in range(4):
        start, new, terms = swept.on_host(data, terms, charge, prior)
        before = objective(data, start, charge)
        assert max(objective(data, each, charge) for each in (new, terms)) < before + 1e-3


def test_solve_is_decompose_under_jit_and_vmap():
    problems = [planted((8, 7, 6), rank, 0.2, seed=rank) for rank in (1, 2)]
    solve = jax.jit(jax.vmap(lambda data: irtd.solve(data, method=irtd.CP(**LEAN), max_rank=4)))
    fits = solve(np.stack([data for *_, data in problems]))
    assert fits.rank.tolist() == [[1] * 3, [2] * 3] and fits.core.shape == (2, 4, 4, 4)
    assert error(fits.reconstruct(), np.stack([truth for _, truth, _ in problems])) < 0.03


def test_step_never_shows_a_model_that_is_only_being_tried(fitted):
    truth, data, _ = fitted
    state, errors = irtd.init(data, method=irtd.CP(**LEAN), max_rank=6), []
    while not state.done:
        state = irtd.step(state, data)
        errors.append(error(state.reconstruct(), truth))
    assert max(errors[np.argmax(np.less(errors, 0.03)) :]) < 0.05 and errors[-1] < 0.03


def test_first_and_second_derivatives_match_finite_differences():
    data = planted((7, 6, 5), 2, 0.2, 0.1)[2]
    way, cue = np.random.default_rng(1).normal(size=(2, *data.shape))

    def loss(t):
        fit = irtd.solve(data + t * way, method=irtd.CP(**LEAN), max_rank=3, tol=1e-9)
        return jnp.sum(fit.reconstruct() * cue) + jnp.sum(fit.weights) + jnp.sum(fit.factors[1])

    with jax.enable_x64():
        both = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
        (_, slope), (_, bend) = both(0.0)
        differences = (np.array(both(1e-4)[0]) - np.array(both(-1e-4)[0])) / 2e-4
    np.testing.assert_allclose([slope, bend], differences, rtol=2e-3)
