import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
import scipy.sparse
import tensorly
import xarray
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems.cases import relative_error, table1_problem

TRUTH, DATA, MASK = table1_problem("tucker", 0.8)
INDICES, VALUES = np.argwhere(MASK), DATA[MASK]


def test_tensorly_takes_the_result_as_it_is():
    fit = irtd.decompose(DATA)
    assert_allclose(tensorly.tucker_to_tensor(fit.tucker), fit.reconstruct(), atol=1e-4)
    assert tensorly.tucker_tensor.TuckerTensor(fit.tucker).rank == fit.rank


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, jnp.asarray, pyttb.tensor, xarray.DataArray]
)
def test_dense_containers_give_the_same_fit(convert):
    chex.assert_trees_all_equal(irtd.decompose(convert(DATA)), irtd.decompose(DATA))


@pytest.mark.parametrize(("dtype", "scale"), [(np.uint8, 5), (np.int32, 1e6), (np.int64, 1e12)])
def test_integers_count_as_their_values(dtype, scale):
    counts = np.round(scale * (np.nan_to_num(DATA) + 25)).astype(dtype)
    filled = irtd.complete(counts, MASK)
    assert_array_equal(filled[MASK], counts[MASK])
    assert relative_error(filled, irtd.complete(counts.astype(float), MASK)) < 1e-4


def test_bfloat16_is_fitted_in_float32():
    fit = irtd.decompose(jnp.asarray(DATA, jnp.bfloat16))
    assert fit.rank == (3, 4, 5) and fit.core.dtype == np.float32


@pytest.mark.parametrize(
    "build",
    [
        lambda: pyttb.sptensor(INDICES, VALUES[:, None], DATA.shape),
        lambda: scipy.sparse.coo_array((VALUES, tuple(INDICES.T)), DATA.shape),
        lambda: BCOO((jnp.asarray(VALUES), jnp.asarray(INDICES)), shape=DATA.shape),
        lambda: BCOO.fromdense(np.nan_to_num(DATA), nse=len(VALUES) + 50),
    ],
    ids=["pyttb", "scipy", "BCOO", "padded BCOO"],
)
def test_sparse_containers_count_as_listed_entries(build):
    wanted = irtd.decompose(irtd.Entries(INDICES, VALUES, DATA.shape))
    assert relative_error(irtd.decompose(build()).reconstruct(), wanted.reconstruct()) < 1e-4


def test_a_jax_array_comes_back_as_one():
    filled = irtd.complete(jnp.asarray(DATA), jnp.asarray(MASK))
    assert isinstance(filled, jax.Array)
    assert_array_equal(np.asarray(filled)[MASK], VALUES.astype("f"))


def test_a_data_array_keeps_its_labels_and_its_mask_is_matched_by_name():
    coordinates = {"site": np.arange(32) + 100, "day": np.arange(32) / 2, "band": np.arange(32)}
    data = xarray.DataArray(np.nan_to_num(DATA), coordinates, name="flux", attrs={"units": "W"})
    filled = irtd.complete(data, data.copy(data=MASK).transpose("band", "site", "day"))
    xarray.testing.assert_identical(filled, data.copy(data=irtd.complete(DATA)))
