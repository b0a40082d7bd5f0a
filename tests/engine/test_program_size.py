"""A compile's time follows the number of equations, which is the same on every machine."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import irtd_jax as irtd

LEAN = irtd.Auto(smooth=(), scale=(), robust=False)


def equations(jaxpr):
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(equations, inner))


def lean_sum(data):
    return irtd.solve(data, method=LEAN, max_rank=8).reconstruct().sum()


@pytest.mark.parametrize(
    ("function", "most"),
    [
        pytest.param(lambda data: irtd.solve(data, max_rank=8), 7000, id="default"),
        pytest.param(lambda data: irtd.solve(data, method=LEAN, rank=3), 1950, id="given rank"),
        pytest.param(jax.grad(lean_sum), 9000, id="gradient"),
    ],
)
def test_a_traced_fit_stays_short(function, most):
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((32, 32, 32), np.float32)).jaxpr
    assert 1000 < equations(jaxpr) <= most
