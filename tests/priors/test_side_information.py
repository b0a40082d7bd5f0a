import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import irtd_jax as irtd
from irtd_jax.driver.job import checked_job
from irtd_jax.execution.program import Program
from irtd_jax.observations.given import as_given
from irtd_jax.priors import Features, Graph, Kernel, eigenvectors
from irtd_jax.priors.base import INDEPENDENT, RowProblem
from tests.engine import combinations

RNG = np.random.default_rng(0)
SHAPE, COLD = (80, 12, 10), 16
PLACES = RNG.random((80, 2))
SQUARES = ((PLACES[:, None] - PLACES) ** 2).sum(-1)
FIELD = np.linalg.cholesky(np.exp(-SQUARES / 0.3) + 1e-6 * np.eye(80)) @ RNG.normal(size=(80, 2))
NEAR = np.sort(SQUARES, 1)[:, 6:7] >= SQUARES
LAPLACIAN = np.diag(np.sum(NEAR | NEAR.T, 1)) - (NEAR | NEAR.T)
ATTRIBUTES = RNG.normal(size=(80, 5))
LINEAR = ATTRIBUTES[:, :3] @ RNG.normal(size=(3, 2)) + 0.15 * RNG.normal(size=(80, 2))
FEATURES = Features(ATTRIBUTES)


def planted(first, missing=0.4, noise=0.2):
    """A tensor with this first factor, and a noisy copy that lacks its first rows."""
    rng = np.random.default_rng(1)
    truth = np.einsum("ir,jr,kr->ijk", first, *(rng.normal(size=(n, 2)) for n in SHAPE[1:]))
    truth /= truth.std()
    data = np.where(rng.random(SHAPE) < missing, np.nan, truth + noise * rng.normal(size=SHAPE))
    data[:COLD] = np.nan
    return truth, data


TRUTH, DATA = planted(LINEAR)


def fitted(data, prior, **settings):
    return irtd.decompose(data, method=irtd.Auto(priors={0: prior}, **settings))


def error(estimate, truth, rows=slice(COLD)):
    return np.linalg.norm((np.asarray(estimate) - truth)[rows]) / np.linalg.norm(truth[rows])


@pytest.mark.parametrize(
    ("first", "prior", "covariance"),
    [
        (LINEAR, FEATURES, ATTRIBUTES @ ATTRIBUTES.T + 0.1 * np.eye(80)),
        (FIELD, Kernel(np.exp(-SQUARES / 0.5)), np.exp(-SQUARES / 0.5) + 1e-3 * np.eye(80)),
        (
            FIELD,
            Graph(scipy.sparse.csr_matrix(NEAR | NEAR.T)),
            np.linalg.inv(LAPLACIAN + 1e-3 * np.eye(80)),
        ),
    ],
    ids=["features", "kernel", "graph"],
)
def test_empty_slices_are_predicted_with_an_honest_std_and_no_warning(
    first, prior, covariance, compiles
):
    truth, data = planted(first)
    fit = fitted(data, prior)
    assert fit.rank == (2, 2, 2) and fit.ordered_modes == () and not compiles
    # Kriging from the other slices, given whole and without noise.
    kriging = covariance[:, COLD:] @ np.linalg.inv(covariance[COLD:, COLD:])
    assert error(fit.reconstruct(), truth) < 1.25 * error(
        np.tensordot(kriging, truth[COLD:], 1), truth
    )
    cells = np.argwhere(np.ones((COLD, *SHAPE[1:])))
    scores = abs(np.asarray(fit.predict(cells)) - truth[:COLD].ravel()) / np.asarray(fit.std(cells))
    assert 0.5 < np.median(scores) / 0.674 < 2  # a standard normal's median size


def test_side_information_that_says_nothing_changes_nothing():
    truth, data = planted(np.random.default_rng(2).normal(size=(80, 2)))
    with pytest.warns(irtd.cautions.EmptySliceWarning):
        alone = irtd.decompose(data).reconstruct()
    told = fitted(data, Graph(NEAR | NEAR.T)).reconstruct()
    for rows in (slice(COLD), slice(COLD, None)):
        assert error(told, truth, rows) < 1.02 * error(alone, truth, rows)


def test_the_rows_and_covariances_are_those_of_the_whole_gaussian():
    """For columns that are far from orthogonal, under a ridge whose mean is zero."""
    rng, rows = np.random.default_rng(3), len(LINEAR)
    seen = (np.arange(rows) >= COLD) * 1.0
    designs = (1 + rng.normal(size=(rows, 6, 2))) * seen[:, None, None]
    values = np.einsum("ijr,ir->ij", designs, LINEAR) + 0.3 * rng.normal(size=(rows, 6))
    grams, targets = designs.mT @ designs, np.einsum("ijr,ij->ir", designs, values)
    problem = RowProblem(grams, targets, np.zeros(2), 0.05 * np.eye(2), 0 * LINEAR, seen, 0.09)
    prior = FEATURES.for_mode(as_given(DATA), 0)
    found = Program(lambda prior, problem: prior.solve(problem, True)).on_host(prior, problem)

    _, nugget, ridges, _ = jax.tree.map(np.float64, found.precisions)
    basis = np.kron(prior.basis, np.eye(2))
    covariance = basis / ridges.ravel() @ basis.T + np.kron(np.eye(rows), np.linalg.inv(nugget))
    posterior = np.linalg.inv(scipy.linalg.block_diag(*grams) + np.linalg.inv(covariance))
    np.testing.assert_allclose(found.factor.ravel(), posterior @ targets.ravel(), atol=2e-3)
    variances = np.diagonal(prior.covariances(found.precisions), axis1=1, axis2=2)
    np.testing.assert_allclose(variances.ravel(), np.diag(posterior), rtol=0.1)
    alone = Program(INDEPENDENT.solve).on_host(problem).factor
    warm = slice(COLD, None)
    assert error(found.factor, LINEAR, warm) < 0.8 * error(alone, LINEAR, warm)


def test_features_may_be_in_any_units_collinear_or_constant():
    odd = np.column_stack([1e8 * ATTRIBUTES + 3e9, 1e-9 * ATTRIBUTES, np.full(80, 0.1)])
    expected = fitted(DATA, FEATURES).reconstruct()
    np.testing.assert_allclose(fitted(DATA, Features(odd)).reconstruct(), expected, atol=5e-3)


def test_a_frame_is_matched_by_label_and_its_text_becomes_one_hot():
    group, names = np.arange(80) % 4, [f"site {n}" for n in range(80)]
    truth, data = planted(np.array([[1, 2], [-1, 1], [2, -1], [-1, -2]])[group])
    frame = pd.DataFrame({"kind": np.array(list("abcd"))[group]}, names)
    frame.loc["a site that the data lacks"] = "a"
    labelled = xr.DataArray(data, {"site": names}, ("site", "day", "hour"))
    shuffled = Features(frame.sample(frac=1, random_state=0))
    assert error(fitted(labelled, shuffled).reconstruct(), truth) < 0.05
    method = irtd.Auto(validate=True, priors={0: shuffled})
    assert error(irtd.complete(labelled, method=method), truth) < 0.05
    with pytest.raises(ValueError, match="no single entry for the label 'site 3'"):
        fitted(labelled, Features(frame.drop("site 3")))


@pytest.mark.parametrize("level", [0, 3])
def test_constant_data_stays_constant(level):
    np.testing.assert_allclose(fitted(0 * DATA + level, FEATURES).reconstruct(), level, atol=1e-3)


def test_a_list_gives_the_array_s_fit():
    at = np.argwhere(~np.isnan(DATA))
    listed = fitted(irtd.Entries(at, DATA[tuple(at.T)], SHAPE), FEATURES)
    np.testing.assert_allclose(
        listed.reconstruct(), fitted(DATA, FEATURES).reconstruct(), atol=0.02
    )


@pytest.mark.parametrize("kind", ["counts", "binary", "complex", "uneven", "exact"])
def test_other_kinds_of_noise(kind):
    rng, holes, truth = np.random.default_rng(4), 0 * DATA, TRUTH
    if kind == "counts":
        truth = TRUTH / 3
        data = rng.poisson(np.exp(truth)) + holes
    elif kind == "binary":
        data = (rng.logistic(size=SHAPE) < truth) + holes
    elif kind == "complex":
        turns = np.exp(1j * np.arange(10))
        truth, data = TRUTH * turns, DATA * turns
    elif kind == "uneven":
        data = TRUTH + (DATA - TRUTH) * np.geomspace(0.3, 3, 80)[rng.permutation(80), None, None]
        data += 20 * (rng.random(SHAPE) < 0.02)
    else:
        data = TRUTH + holes
    likelihood = kind if kind in ("counts", "binary") else "gaussian"
    method = irtd.Auto(priors={0: FEATURES}, likelihood=likelihood)
    with warnings.catch_warnings(action="ignore", category=irtd.cautions.OutlierWarning):
        eta = irtd.tucker.expanded(irtd.decompose(data, method=method).tucker)
    assert error(eta, truth) < (0.25 if likelihood == "gaussian" else 0.6)


def test_validation_holds_out_whole_slices_if_some_are_empty():
    def slices_held(data):
        method = irtd.Auto(validate=True, priors={0: FEATURES})
        job = checked_job(data, None, method, None, None, None, None, 0)
        return np.sum(job.observed.any((1, 2)) & ~(job.observed & ~job.held_out()).any((1, 2)))

    assert 2 <= slices_held(DATA) <= 7 and slices_held(np.where(TRUTH > 1, np.nan, TRUTH)) == 0
    result = irtd.impute(DATA, method=irtd.Auto(validate=True, priors={0: FEATURES}))
    holes = np.isnan(DATA)
    assert error(result.filled, TRUTH) < 0.25 and np.array_equal(
        result.filled[~holes], DATA[~holes]
    )
    assert result.std[:COLD].mean() > 2 * result.std[COLD:][holes[COLD:]].mean()


def test_a_long_sparse_graph_gets_its_smoothest_vectors_by_products_alone(monkeypatch):
    monkeypatch.setattr(eigenvectors, "BASIS_NUMBERS", 1)
    path = scipy.sparse.diags_array([np.ones(29)] * 2, offsets=[-1, 1])
    grid = scipy.sparse.kronsum(path, path).tocsr()
    prior = Graph(grid).for_mode(as_given(np.ones((900, 2))), 0)
    waves = 4 * np.sin(np.pi * np.arange(30) / 60) ** 2
    expected = np.sort(np.add.outer(waves, waves).ravel())[1:101] / 4
    assert prior.basis.shape == (900, 129)
    np.testing.assert_allclose(prior.roughness[:100], expected, rtol=1e-3)
    np.testing.assert_allclose(prior.basis.T @ prior.basis, np.eye(129), atol=1e-9)


@pytest.mark.parametrize("model", [irtd.Auto, irtd.CP])
def test_solve_is_batched_and_differentiated_in_the_data_and_the_kernel(model):
    truth, data = (part[10:40, :6, :5] for part in planted(FIELD, missing=0.1))

    def cold_error(shift, width):
        prior = Kernel(jnp.exp(-SQUARES[10:40, 10:40] / width))
        method = model(priors={0: prior}, smooth=(), scale=(), robust=False)
        fit = irtd.solve(data + shift * truth**2, method=method, max_rank=2, tol=1e-8)
        return jnp.sum((fit.reconstruct() - truth)[:6] ** 2)

    with jax.enable_x64():
        shifts, widths = 1e-4 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) + [[0], [0.4]]
        both = jax.jit(jax.vmap(jax.value_and_grad(cold_error, (0, 1))))
        values, slopes = jax.device_get(both(shifts, widths))
    differences = (values[1::2] - values[2::2]) / 2e-4
    np.testing.assert_allclose([slope[0] for slope in slopes], differences, rtol=1e-2)


def test_the_collinear_terms_of_a_noiseless_fit_do_not_make_it_diverge():
    truth = np.einsum("i,j,k->ijk", *(np.arange(1.0, n + 1) for n in (12, 6, 4)))
    holey = np.where(np.arange(6)[:, None] == 3, np.nan, truth)
    known = {1: irtd.priors.Features(np.arange(6.0))}
    method = irtd.CP(priors=known, smooth=(), scale=(), robust=False)
    for key in range(25):
        fit = irtd.decompose(holey, method=method, key=key)
        np.testing.assert_allclose(fit.reconstruct(), truth, rtol=1e-3)


def test_side_information_keeps_no_term_of_noise_alive():
    ranks = [combinations.fitted(("CP", "features"), seed).fit.rank[0] for seed in range(12)]
    assert ranks == [2] * 12
