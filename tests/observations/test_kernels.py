import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from irtd_jax import Entries
from irtd_jax.execution import back_end
from irtd_jax.observations import dense, observe, tiles
from tests.updates import naive

CASES = {
    "order 2": naive.random_case(0, (7, 5), (2, 3)),
    "order 3": naive.random_case(),
    "order 4": naive.random_case(2, (3, 1, 4, 5), (2, 1, 3, 2)),
    "shortest first, wide rank": naive.random_case(4, (3, 14, 13), (2, 12, 13)),
    "two chunks": naive.random_case(3, (24, 22, 20), (2, 3, 2), missing=0.1),
}


def as_dense(case):
    return np.where(case.mask, case.values, np.nan)


def as_listed(case):
    indices = np.random.default_rng(0).permutation(np.argwhere(case.mask))
    return Entries(indices, case.values[tuple(indices.T)], case.mask.shape)


tiled = jax.jit(tiles.tiled, static_argnums=(0, 1))
both_layouts = pytest.mark.parametrize("layout", [as_dense, as_listed])


def assert_close(found, wanted):
    assert_allclose(found, wanted, atol=2e-5 * np.abs(wanted).max())


@jax.jit
def kernels(data, core, factors, weights=None):
    data, modes = observe(data, weights=weights), range(core.ndim)
    residual = data.residual(core, factors)
    return {
        "misfit": (residual**2).sum(),
        "adjoint": data.adjoint(residual, factors),
        "normal": data.normal(core, factors),
        "row products": [data.row_products(residual, core, factors, mode) for mode in modes],
        "row equations": [data.row_equations(core, factors, mode) for mode in modes],
    }


@both_layouts
@pytest.mark.parametrize("name", CASES)
def test_kernels_equal_the_kronecker_forms(name, layout):
    values, mask, core, factors = case = CASES[name]
    assert (mask.sum() > back_end.CPU.chunk) == (name == "two chunks")
    found = kernels(layout(case), core, factors)
    h, fitted = naive.kronecker(factors), mask * naive.expand(core, factors)
    assert_close(found["misfit"], naive.misfit(case))
    assert_close(naive.vec(found["adjoint"]), h.T @ naive.vec(values - fitted))
    assert_close(naive.vec(found["normal"]), h.T @ naive.vec(fitted))
    for mode in range(core.ndim):
        products = naive.unfold(values - fitted, mode) @ naive.design(core, factors, mode)
        assert_close(found["row products"][mode], products)
        for side in zip(found["row equations"][mode], naive.row_equations(case, mode), strict=True):
            assert_close(*side)


@both_layouts
def test_weighted_kernels_equal_the_kronecker_forms(layout):
    values, mask, core, factors = case = CASES["order 3"]
    weights = mask * np.random.default_rng(1).uniform(0.1, 3, mask.shape)
    weights /= weights[mask].mean()
    values = values / np.sqrt(np.mean((weights * values**2)[mask]))
    data = layout(case)
    found = kernels(
        data, core, factors, weights if layout is as_dense else weights[*data.indices.T]
    )
    h, fitted = naive.kronecker(factors), naive.expand(core, factors)
    assert_close(naive.vec(found["adjoint"]), h.T @ naive.vec(weights * (values - fitted)))
    assert_close(naive.vec(found["normal"]), h.T @ naive.vec(weights * fitted))
    for mode, (grams, targets) in enumerate(found["row equations"]):
        design, rows = naive.design(core, factors, mode), naive.unfold(weights, mode)
        assert_close(grams, np.array([design.T @ np.diag(row) @ design for row in rows]))
        assert_close(targets, naive.unfold(weights * values, mode) @ design)


def test_a_list_tiled_in_bands_gives_the_same_sums(monkeypatch):
    case = naive.random_case(5, (50, 3, 31), (2, 2, 3), missing=0.2)
    monkeypatch.setattr(back_end, "CPU", back_end.CPU._replace(band=8))
    listed = as_listed(case)
    assert tiles.plan_tiles(listed.shape, len(listed.values)) == (1, 64, (25, 1, 16))
    found, wanted = (kernels(data, case.core, case.factors) for data in (listed, as_dense(case)))
    jax.tree.map(assert_close, found, wanted)


def test_an_accelerators_sizes_give_the_same_sums():
    case = naive.random_case(6, (13, 30, 29), (2, 13, 3), missing=0.1)
    wanted = kernels(as_dense(case), case.core, case.factors)
    assert case.mask.sum() > 2**13
    with back_end.tracing_for("gpu"):
        jax.tree.map(assert_close, kernels(as_listed(case), case.core, case.factors), wanted)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**16), crowding=st.sampled_from([1, 4, 30]))
def test_tiling_keeps_every_entry_and_one_slice_to_a_tile(seed, crowding):
    rng, shape, count = np.random.default_rng(seed), (40, 9, 30), 600
    indices = [(rng.random(count) ** crowding * length).astype(np.int32) for length in shape]
    tiling, labels = tiles.plan_tiles(shape, count), np.arange(1, count + 1)
    found, placed = jax.device_get(tiled(tiling, shape, indices, labels))
    real = placed > 0
    assert sorted(placed[real]) == labels.tolist()
    assert (np.array(found)[:, real] == np.array(indices)[:, placed[real] - 1]).all()
    slices = found[tiling.mode].reshape(-1, tiling.size)
    assert (slices == slices[:, :1]).ravel()[real].all()


@both_layouts
@pytest.mark.parametrize("mode", [0, 2])
def test_the_row_covariance_is_the_gram_matrix_with_its_diagonal_scaled(layout, mode):
    case = naive.random_case(0, (75, 5, 4), (2, 3, 2))  # mode 0 takes two blocks of columns

    def covariance(data, vectors):
        data = observe(data)
        apply = data.row_covariance(data.values, mode)
        return apply(None), apply(vectors)

    matrix, image = jax.jit(covariance)(layout(case), case.factors[mode])
    wanted = naive.unfold(case.values, mode) @ naive.unfold(case.values, mode).T
    wanted[np.diag_indices_from(wanted)] *= case.mask.mean()
    assert_close(matrix, wanted)
    assert_close(image, wanted @ case.factors[mode])


@pytest.mark.parametrize(
    ("rows", "rank", "budget"),
    [(5, 4, 2**23), (5, 13, 1), (2, 16, 2**23)],
    ids=["all pairs at once", "uneven chunks of pairs", "row by row"],
)
def test_masked_grams_by_every_route(rows, rank, budget, monkeypatch):
    monkeypatch.setattr(dense, "PAIR_BUDGET", budget)
    rng = np.random.default_rng(0)
    mask, design = 1.0 * (rng.random((rows, 30)) < 0.6), rng.normal(size=(30, rank))
    wanted = np.array([design.T @ np.diag(row) @ design for row in mask])
    assert_close(jax.jit(dense.masked_grams)(mask, design), wanted)


def test_a_repeated_entry_counts_twice():
    case = CASES["order 2"]
    once = as_listed(case)
    twice = Entries(np.tile(once.indices, (2, 1)), np.tile(once.values, 2), once.shape)
    sums = [jax.tree.leaves(kernels(data, case.core, case.factors)) for data in (once, twice)]
    for single, double in zip(*sums, strict=True):
        assert_close(double, 2 * np.asarray(single))


@both_layouts
@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_observing_scales_to_unit_rms_and_leaves_empty_slices_out_of_the_count(layout, scale):
    case = naive.random_case()
    case.mask[:, 2] = False
    data = jax.device_get(jax.jit(observe)(layout(case._replace(values=scale * case.values))))
    assert data.scale / scale == pytest.approx(np.sqrt(np.mean(case.values[case.mask] ** 2)), 1e-5)
    assert np.sum(data.values**2) == pytest.approx(case.mask.sum(), 1e-5)
    assert data.sampling.total == case.mask.sum()
    assert data.sampling.lengths.tolist() == [6, 4, 4]
    assert data.sampling.seen[1].tolist() == [1, 1, 0, 1, 1]
    assert data.sampling.fraction == pytest.approx(case.mask.sum() / 96)
