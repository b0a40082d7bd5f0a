import numpy as np
import pandas as pd
import pytest
import xarray as xr

import irtd_jax as irtd

RNG = np.random.default_rng(0)
A, B, C, D = (RNG.normal(size=(n, 4)) for n in (40, 12, 10, 25))
TENSOR = np.einsum("ir,jr,kr->ijk", A[:, :3], B[:, :3], C[:, :3])
MATRIX = A[:, 1:] @ D[:, 1:].T


def noisy(truth, noise=0.1):
    return truth + np.random.default_rng(truth.size).normal(0, noise, truth.shape)


def error(fit, truth, rows=slice(None)):
    return np.linalg.norm((np.asarray(fit.reconstruct()) - truth)[rows]) / np.linalg.norm(
        truth[rows]
    )


def test_each_array_has_its_own_unit_noise_and_components(tmp_path):
    matrix, tensor = irtd.decompose_coupled(
        [1e4 * noisy(MATRIX, 0.3), noisy(TENSOR)], ["il", "ijk"]
    )
    assert (tensor.rank, matrix.rank) == ((3, 3, 3), (3, 3))
    shared = sorted(set(tensor.component_numbers) & set(matrix.component_numbers))
    columns = [
        np.asarray(f.factors[0])[:, np.isin(f.component_numbers, shared)] for f in (tensor, matrix)
    ]
    np.testing.assert_array_equal(*columns)
    assert len(shared) == 2 and error(tensor, TENSOR) < 0.02 and error(matrix, 1e4 * MATRIX) < 0.08
    np.testing.assert_allclose([tensor.noise_std, matrix.noise_std], [0.1, 3e3], rtol=0.1)
    at = np.argwhere(MATRIX == MATRIX)
    misses = np.abs(matrix.predict(at) - 1e4 * MATRIX.ravel())
    assert 0.8 < np.mean(misses < 1.645 * matrix.std(at)) < 0.98 and min(matrix.weights) > 0
    irtd.save(tmp_path / "fit.npz", matrix)
    assert irtd.load(tmp_path / "fit.npz").component_numbers == matrix.component_numbers


def test_samples_that_one_array_lacks_are_filled_from_the_others_by_label():
    labels, whole = np.array([f"s{n:02}" for n in range(40)]), A[:, :3] @ D[:, :3].T
    tensor = xr.DataArray(noisy(TENSOR)[8:], {"sample": labels[8:]}, ("sample", "j", "k"))
    matrix = xr.DataArray(noisy(whole).T[:, ::-1], {"sample": labels[::-1]}, ("l", "sample"))
    assert error(irtd.decompose_coupled([tensor, matrix])[0], TENSOR, slice(8)) < 0.06
    frame = pd.DataFrame(noisy(whole), labels)[::-1]
    assert error(irtd.decompose_coupled([tensor, frame], ["ijk", "il"])[0], TENSOR, slice(8)) < 0.06


def test_three_arrays_listed_or_not_and_one_of_noise():
    seen = RNG.random(TENSOR.shape) < 0.5
    entries = irtd.Entries(np.argwhere(seen), noisy(TENSOR)[seen], seen.shape)
    pairs = (B[:, :3] * [2, -1, 1]) @ C[:, :3].T  # which has no mode of its own
    fits = irtd.decompose_coupled([entries, noisy(pairs), noisy(0 * MATRIX)], ["ijk", "jk", "il"])
    assert error(fits[0], TENSOR) < 0.03 and error(fits[1], pairs) < 0.03
    assert fits[2].component_numbers == () and not np.any(fits[2].reconstruct())


def test_constraints_reach_every_array():
    a, b, c, d = map(np.abs, (A, B, C, D))
    truths = np.einsum("ir,jr,kr->ijk", a, b, c), a @ d.T
    fits = irtd.decompose_coupled([*map(noisy, truths)], ["ijk", "il"], irtd.CP(nonnegative=True))
    for fit, truth in zip(fits, truths, strict=True):
        assert min(map(np.min, (fit.weights, *fit.factors))) >= 0 and error(fit, truth) < 0.03


@pytest.mark.parametrize(
    ("arguments", "kind", "cause"),
    [
        (([TENSOR, MATRIX[1:]], ["ijk", "il"]), ValueError, "'i' has the length 40 .* and 39"),
        (([TENSOR, MATRIX], ["ij", "il"]), ValueError, "array 0 has 3 modes"),
        (([TENSOR, MATRIX], ["ijk"]), ValueError, "each of the 2 arrays"),
        (([TENSOR, MATRIX], ["ijj", "il"]), ValueError, "a name twice"),
        (([TENSOR, MATRIX],), TypeError, "name each array's modes"),
        ((TENSOR, ["ijk"]), TypeError, "a list of arrays"),
        (([TENSOR, 1j * MATRIX], ["ijk", "il"]), ValueError, "one dtype"),
        (([TENSOR], ["ijk"], irtd.Auto()), TypeError, "irtd.CP"),
        (([TENSOR], ["ijk"], irtd.CP(symmetric=(1, 2))), ValueError, "cannot be symmetric"),
    ],
)
def test_mistakes_are_named(arguments, kind, cause):
    with pytest.raises(kind, match=cause):
        irtd.decompose_coupled(*arguments)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_narrow_matrix_beside_a_wide_noisy_one_takes_up_its_components(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(100, 4))
    wide = scores @ rng.normal(size=(4, 800)) + rng.normal(size=(100, 800))
    truth = scores[:, :3] @ rng.normal(size=(3, 12))
    narrow = truth + 0.3 * rng.normal(size=truth.shape)
    narrow[:40] = np.nan
    found = irtd.decompose_coupled([wide, narrow], ["ij", "ik"])[1].reconstruct()
    assert np.linalg.norm(found[:40] - truth[:40]) < 0.15 * np.linalg.norm(truth[:40])


def test_an_offset_fills_the_rows_that_its_array_lacks_and_stays_in_new_samples(tmp_path):
    truth = A[:, :3] @ D[:, :3].T + np.linspace(5, 50, 25)
    matrix = np.where(np.arange(40)[:, None] < 8, np.nan, noisy(truth))
    first, second = irtd.decompose_coupled([noisy(TENSOR), matrix], ["ijk", "il"], rank=3)
    assert first.component_numbers == (0, 1, 2) and second.component_numbers == (0, 1, 2, -2)
    assert np.std((second.reconstruct() - truth)[:8]) < 0.05 and second.history.rank[-1, 0] == 3
    irtd.save(tmp_path / "fit.npz", second)
    few = np.where(np.arange(25) < 5, truth[:8], np.nan)
    for fit in second, irtd.load(tmp_path / "fit.npz"):
        np.testing.assert_allclose(fit.project(few).factors[0][:, 3], 40**-0.5, rtol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"nonnegative": True}], ids=str)
def test_a_response_with_a_mean_is_predicted_and_its_noise_is_not_fitted(settings):
    for rng in map(np.random.default_rng, range(3)):
        a, b, c = (rng.random((n, 3)) for n in (60, 20, 10))
        truth = 7 + a @ (0.5 + rng.random((3, 1)))
        known = np.where(np.arange(60)[:, None] < 40, truth + rng.normal(0, 0.03, (60, 1)), np.nan)
        arrays = [noisy(np.einsum("ir,jr,kr->ijk", a, b, c), 0.05), known]
        fit = irtd.decompose_coupled(arrays, ["ijk", "il"], irtd.CP(**settings))[1]
        assert np.sqrt(np.mean((fit.reconstruct() - truth)[40:] ** 2)) < 0.05
        assert 0.015 < fit.noise_std < 0.05


def test_a_narrow_matrix_gets_no_component_of_its_noise():
    for rng in map(np.random.default_rng, range(3)):
        a, b, c, d = (rng.random((n, 2)) for n in (40, 12, 10, 6))
        arrays = [noisy(x, 0.01) for x in (np.einsum("ir,jr,kr->ijk", a, b, c), a @ d.T)]
        fit = irtd.decompose_coupled(arrays, ["ijk", "il"])[1]
        assert fit.component_numbers == (0, 1) and 0.008 < fit.noise_std < 0.013


def test_each_array_gets_the_warnings_of_a_single_fit():
    tensor, matrix = noisy(TENSOR), noisy(MATRIX)
    thin = np.where(np.random.default_rng(0).random(TENSOR.shape) < 0.02, tensor, np.nan)
    _, j, k = np.indices(TENSOR.shape)
    apart = np.where((j < 6) == (k < 5), tensor, np.nan)
    coded = np.where(np.eye(40, 25) * (np.arange(25) < 4), -9999, matrix)
    lacking = np.where(np.arange(40)[:, None] < 4, np.nan, matrix)  # of which one part is its own
    for arrays, kind, words in [
        ([thin, matrix], "TooFewObservationsWarning", "array 0: too few"),
        ([apart, matrix], "UndeterminedWarning", "array 0: the observations do not determine"),
        ([tensor, coded], "RepeatedValueWarning", "array 1: the value -9999"),
        ([tensor, lacking], "EmptySliceWarning", "array 1: no observation in slice 0, 1, 2, 3 of"),
    ]:
        with pytest.warns(irtd.cautions.IRTDWarning) as caught:
            irtd.decompose_coupled(arrays, ["ijk", "il"], max_rank=8)
        assert any(w.category.__name__ == kind and words in str(w.message) for w in caught)


def test_new_samples_keep_the_constraints():
    a, b, c, d = (np.abs(x[:, :2]) for x in (A, B, C, D))
    arrays = [noisy(np.einsum("ir,jr,kr->ijk", a, b, c)), noisy(d @ a.T)]
    _, fit = irtd.decompose_coupled(arrays, ["ijk", "li"], irtd.CP(nonnegative=(0,)), rank=2)
    assert fit.method.nonnegative == (1,)
    assert np.min(fit.project(d @ [[1, -0.3], [-0.3, 1]], mode=1).factors[1]) == 0


def test_a_prior_is_checked_under_the_joint_model_s_number():
    method = irtd.CP(priors={3: irtd.priors.Kernel(np.eye(7))})
    with pytest.raises(ValueError, match="7 rows, but mode 3 has 25 slices"):
        irtd.decompose_coupled([TENSOR, MATRIX], ["ijk", "il"], method)
    with pytest.raises(TypeError, match="list of arrays is empty"):
        irtd.decompose_coupled([], [])
