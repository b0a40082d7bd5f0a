import numpy as np
import pytest

import irtd_jax as irtd
from irtd_jax.execution.program import Program
from irtd_jax.observations import observe
from irtd_jax.observations.even import by_row
from irtd_jax.observations.given import GivenListWithZeros


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("rank", [(2, 3, 2), (3,)], ids=["Tucker", "CP"])
def test_the_kernels_are_those_of_the_dense_array(rank, kind):
    rng, shape = np.random.default_rng(0), (6, 5, 4)

    def drawn(*size):
        return rng.normal(size=size) + (1j * rng.normal(size=size) if kind is complex else 0)

    array = drawn(*shape) * (rng.random(shape) < 0.3)
    sizes = list(zip(shape, np.broadcast_to(rank, 3), strict=True))
    own, other = ((drawn(*rank), [drawn(*size) for size in sizes]) for _ in range(2))

    def kernels(data, own, other):
        residual = data.residual(*own)
        found = [data.scale, data.energy(residual), data.row_products(residual, *other, 1)]
        for grams, targets in (data.row_equations(*own, mode) for mode in range(3)):
            found += [by_row(grams), targets]
        return found + ([data.adjoint(residual, other[1]), data.normal(*own)] if rank[1:] else [])

    given = GivenListWithZeros(array[array != 0], np.argwhere(array), None, None, shape)
    ours = Program(lambda given, *models: kernels(given.observe(), *models))(given, own, other)
    theirs = Program(lambda array, *models: kernels(observe(array), *models))(array, own, other)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def blocks(length):
    """Two blocks of ones in a huge tensor. The second is listed twice, and so holds twos."""
    cube = np.argwhere(np.ones((6, 5, 4)))
    indices = np.concatenate([cube, length - 1 - cube, length - 1 - cube])
    return irtd.Entries(indices, np.ones(len(indices)), (length,) * 3, fill_value=0)


@pytest.mark.parametrize("method", [irtd.Auto(), irtd.CP(), irtd.CP(nonnegative=True)])
def test_a_shape_too_large_to_hold_is_fitted(method):
    fit = irtd.decompose(blocks(1000), method=method, rank=2)
    found = fit.predict([[0, 0, 0], [999, 999, 999], [0, 999, 0], [500, 1, 1]])
    np.testing.assert_allclose(found, [1, 2, 0, 0], atol=0.01)
    assert fit.explained_variance > 0.999


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give rank="),
        ({"rank": 2, "method": irtd.Auto(likelihood="counts")}, "one Gaussian noise"),
        ({"rank": 2, "weights": 2.0}, "leave out NaN, mask and weights"),
        ({"method": irtd.Paper()}, r"use method=irtd.Auto\(\)"),
    ],
)
def test_what_needs_the_dense_array_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        irtd.decompose(blocks(1000), **arguments)
