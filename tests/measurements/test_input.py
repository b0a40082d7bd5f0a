"""What `Measurements` accepts, what it refuses, and what it keeps out of a program."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems.measurements import planted

SHAPE = (8, 7, 6)
TRUTH = planted(np.random.default_rng(0), SHAPE, 2)
VALUES = TRUTH + np.random.default_rng(1).normal(0, 0.05, SHAPE)
DATA = irtd.Measurements(VALUES.cumsum(0), lambda x: jnp.cumsum(x, 0), SHAPE)


def stepping(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]


def in_numpy(x):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize(
    ("forward", "error", "words"),
    [
        (jnp.abs, ValueError, "not linear"),
        (jnp.square, ValueError, "not linear"),
        (jnp.tanh, ValueError, "not linear"),
        (lambda x: jnp.clip(x, -50, 50), ValueError, "not linear"),
        (lambda x: jnp.sort(x), ValueError, "not linear"),
        (lambda x: x / jnp.linalg.norm(x), ValueError, "not linear"),
        (lambda x: x > 0, ValueError, "not linear"),
        (lambda x: x + 1, ValueError, "offset"),
        (lambda x: x + 1e9, ValueError, "offset"),
        (lambda x: x.at[0, 0, 0].add(1e-3), ValueError, "offset"),
        (lambda x: x * np.where(TRUTH > 2, np.nan, 1), ValueError, "NaN"),
        (lambda x: 0 * x, ValueError, "nothing is measured"),
        (lambda x: x[1:], ValueError, r"shape \(7, 7, 6\), which does not match"),
        (lambda x: {"a": x}, ValueError, "does not match values"),
        (jnp.fft.fftn, ValueError, "do not match the real values"),
        (lambda x: x @ np.ones((5, 6)), ValueError, r"tensor of shape \(8, 7, 6\)"),
        (np.fft.fftn, TypeError, "cannot trace"),
        (lambda x: x if x.sum() > 0 else -x, TypeError, "cannot trace"),
        (stepping, TypeError, "cannot transpose"),
        (in_numpy, TypeError, "cannot transpose"),
        (jax.lax.stop_gradient, TypeError, "cannot transpose"),
        (np.eye(3), TypeError, "must be a function"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(forward, error, words):
    with pytest.raises(error, match=words):
        irtd.Measurements(VALUES, forward, SHAPE)


def test_a_faint_leaf_is_checked_beside_a_loud_one():
    with pytest.raises(ValueError, match="not linear"):
        irtd.Measurements((VALUES, VALUES), lambda x: (1e9 * x, 1e-9 * abs(x)), SHAPE)


@pytest.mark.parametrize(("forward", "words"), [(jnp.add, "offset"), (jnp.maximum, "not linear")])
def test_a_map_of_traced_arrays_is_checked_too(forward, words):
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda p: irtd.Measurements(VALUES, Partial(forward, p), SHAPE))(VALUES)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((VALUES + 0j, jnp.negative, SHAPE), ValueError, "dtype=complex"),
        ((VALUES, jnp.real, SHAPE, complex), ValueError, "join real and imaginary"),
        ((VALUES, jnp.negative, SHAPE, int), TypeError, "float or complex"),
        ((VALUES, jnp.negative, 336), TypeError, "shape must be"),
        ((VALUES.ravel(), jnp.negative, (336,)), ValueError, "two modes"),
        ((VALUES.astype(str), jnp.negative, SHAPE), TypeError, "text"),
        (({"a": VALUES}, jnp.negative, SHAPE), ValueError, "does not match"),
    ],
)
def test_other_bad_arguments_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        irtd.Measurements(*arguments)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: irtd.decompose(DATA, method=irtd.Paper()), "Paper fits entries"),
        (lambda: irtd.decompose(DATA, method=irtd.Auto(scale=(0,))), "scale gives"),
        (lambda: irtd.decompose(DATA, np.ones(3, bool)), "mask has shape"),
        (lambda: irtd.decompose(DATA, np.zeros(SHAPE, bool)), "nothing is observed"),
        (lambda: irtd.decompose(DATA, weights=-1), "negative"),
        (lambda: irtd.decompose(jax.tree.map(lambda a: a[None], DATA)), "batch"),
        (lambda: irtd.decompose(jax.tree.map(lambda a: a + np.inf, DATA)), "infinite"),
        (lambda: irtd.complete(DATA, max_gap=2), "max_gap is for holes"),
        (lambda: irtd.impute(DATA), "own entries"),
        (lambda: irtd.survey(DATA), "own entries"),
        (lambda: irtd.plot(irtd.decompose(VALUES), DATA), "own entries"),
        (lambda: irtd.decompose(VALUES).outliers(DATA), "pass the fit's data"),
    ],
)
def test_what_cannot_take_measurements_says_so(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_map_from_outside_jax_works_once_it_has_its_adjoint():
    forward = jax.custom_vjp(in_numpy)
    forward.defvjp(lambda x: (in_numpy(x), None), lambda _, v: (in_numpy(v),))
    fit = irtd.decompose(irtd.Measurements(-VALUES, forward, SHAPE))
    assert_allclose(fit.reconstruct(), TRUTH, atol=0.15)


def test_lists_and_masked_arrays_serve_as_values():
    values = [VALUES.tolist(), np.ma.masked_greater(VALUES, 1)]
    data = irtd.Measurements(values, lambda x: (x, x), SHAPE)
    assert_array_equal(data.values, [VALUES, np.where(VALUES > 1, np.nan, VALUES)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Module:
    """Like equinox's: a pytree that can be called, with leaves that are no arrays."""

    matrix: np.ndarray
    gain: float
    product: object = jnp.tensordot

    def __call__(self, x):
        return self.gain * self.product(self.matrix, x, 3)


FORMS = {
    "closure": lambda a, _: lambda x: jnp.tensordot(a, x, 3),
    "jitted": lambda a, _: jax.jit(
        lambda x: 2 * jax.jit(lambda x: jnp.tensordot(a, jnp.split(jnp.tile(x, 2), 2, 2)[0], 3))(x)
    ),
    "partial": lambda a, g: Partial(lambda a, g, x: g * jnp.tensordot(a, x, 3), a, jnp.array(g)),
    "module": Module,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_operator_s_arrays_are_leaves_and_not_part_of_its_program(form):
    matrices = np.random.default_rng(0).normal(size=(2, 300, *SHAPE))
    maps = [FORMS[form](*pair) for pair in zip(matrices, (2.0, 3.0), strict=True)]
    first, second = (irtd.Measurements(f(TRUTH), f, SHAPE) for f in maps)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    apply = jax.jit(lambda data: data.forward(TRUTH))
    assert len(apply.lower(first).as_text()) < matrices[0].size / 10
    for data in first, second:
        assert_allclose(apply(data), data.values, atol=1e-3)


def test_maps_that_differ_in_one_number_share_no_program():
    maps = (lambda x: x * 0.5, lambda x: x * 0.5000001, lambda x: jnp.roll(x, 1) * 0.5)
    assert len({jax.tree.structure(irtd.Measurements(VALUES, f, SHAPE)) for f in maps}) == 3


def test_a_python_number_of_a_module_may_set_a_shape():
    data = irtd.Measurements(VALUES[:4], Partial(lambda share, x: x[: int(8 * share)], 0.5), SHAPE)
    assert_allclose(data.forward(VALUES), VALUES[:4], rtol=1e-6)


def test_jax_s_strict_settings_are_for_the_caller_s_code():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        data = irtd.Measurements(np.fft.rfftn(VALUES), jnp.fft.rfftn, SHAPE)
        assert irtd.decompose(data, method=irtd.CP()).rank == (2, 2, 2)
