"""Each rule against JAX itself, and what must be left to the compiler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from jax.extend.core import jaxprs_in_params

import irtd_jax as irtd
from irtd_jax.execution.interpreter import Block
from irtd_jax.execution.ledger import running
from irtd_jax.execution.program import Program
from irtd_jax.execution.rules import RULES, Uncovered

SHAPE = (3, 4)
DTYPES = {
    "f": "float32",
    "d": "float64",
    "c": "complex64",
    "i": "int32",
    "u": "uint32",
    "b": "bool",
}
EDGES = [0.0, -0.0, 0.5, 1.0, -1.0, 2.5, np.nan, np.inf, -np.inf]
MODERATE = st.integers(-40, 40).map(lambda n: n / 8)
ELEMENTS = {
    "f": MODERATE | st.sampled_from(EDGES),
    "c": st.builds(complex, MODERATE, MODERATE),
    "i": st.integers(-6, 6) | st.sampled_from([-(2**31), 2**31 - 1, 32, 33]),
    "u": st.integers(0, 6) | st.sampled_from([2**32 - 1, 2**31, 32]),
    "b": st.booleans(),
}
ELEMENTS["d"] = ELEMENTS["f"]


def each(*functions):
    return lambda x, y, at: [f(x) for f in functions]


def both(*functions):
    return lambda x, y, at: [f(x, y) for f in functions]


def shapes(x, y, at):
    return [
        *(x.T, x[::-1, 1::2], x.reshape(2, 6), x[1], jnp.tile(x, (2, 1)), jnp.copy(x)),
        *(jnp.stack([x, y]), jnp.stack([x, y], 2), jnp.concatenate([x, y], 1), jnp.unstack(x)),
        *(jnp.split(x, [1], 1), jnp.broadcast_to(x[:, None], (2, 3, 5, 4)), x[:0]),
        lax.pad(x, y[0, 0], [(1, 0, 1), (0, 2, 0)]),
        *(jnp.where(at > 0, x, y), jnp.where(at[0, 0] > 0, x, y), jnp.where(at[0] > 0, x[0, 0], y)),
        jnp.where(jnp.tile(at, (30, 10)) > 0, jnp.tile(x, (30, 10)), y[0, 0]),
        *(lax.stop_gradient(x), lax.optimization_barrier((x, y)), x == y, x != y),
        lax.broadcasted_iota("int32", SHAPE, 1),
        lax.dynamic_update_slice(lax.empty(SHAPE, x.dtype), x, (0, 0)),
    ]


def reading(x, y, at):
    rows, columns = at[:, 0], at[:, 1]
    picked = [
        [x.at[index].get(mode=mode) for mode in ("clip", "fill")]
        for index in (rows, (slice(None), at), (rows, columns), (rows, slice(1, 3)))
    ]
    windows = jax.vmap(lambda start: lax.dynamic_slice(x, start, (2, 2)))(at[:, :2])
    by_row = jnp.take_along_axis(x, at, 1), jax.vmap(lambda row, i: row[i], (1, 1))(x, at)
    return picked, windows, by_row, lax.dynamic_slice(x, at[0, :2], (2, 3)), x[at[0, 0]]


def writing(x, y, at):
    rows, apart = at[:, 0], at[0, 0] % 5 + jnp.array([-2, 0, 1])
    added = [
        [x.at[rows].add(y, mode=mode), x.at[rows, 1:3].add(y[:, :2], mode=mode)]
        for mode in ("clip", "drop")
    ]
    placed = x.at[:, apart].set(y[:, :3], mode="drop", wrap_negative_indices=False)
    by_row = jax.vmap(lambda row, i, new: row.at[i].add(new))(x, at, y)
    return added, placed, by_row, lax.dynamic_update_slice(x, y[:2, :2], at[0, :2])


def products(x, y, at):
    cube = x.reshape(2, 3, 2)
    return [
        *(
            x @ y.T,
            x.T @ y,
            x[0] @ y[0],
            x @ y[0],
            x.real @ y.T,
            jnp.einsum("i,j->ij", x[0], y[:, 0]),
        ),
        *(jnp.einsum("abc,cba->b", cube, cube), jnp.einsum("abc,dbe->eadc", cube, cube)),
    ]


def factorisations(x, y, at):
    square = x @ x.conj().T + jnp.eye(3, dtype=x.dtype)
    (values, vectors), (u, s, v) = (
        jnp.linalg.eigh(square),
        jnp.linalg.svd(jnp.where(jnp.isfinite(y), y, 0), False),
    )
    solves = [
        lax.linalg.triangular_solve(
            square, y if left else y.T, left_side=left, lower=lower, transpose_a=t, conjugate_a=t
        )
        for left in (True, False)
        for lower in (True, False)
        for t in (True, False)
    ]
    whole = [(vectors * values) @ vectors.conj().T, (u * s) @ v, jnp.matmul(*jnp.linalg.qr(x.T))]
    return solves, whole, jnp.linalg.cholesky(square), jnp.linalg.cholesky(-square)


def control(x, y, at):
    def forward(total, row):
        return total + row * y[0], total[0]

    return [
        *(lax.scan(forward, x[0], x, reverse=turn) for turn in (False, True)),
        lax.switch(at[0, 0], [jnp.negative, jnp.abs, lambda x: x + y], x),
        lax.fori_loop(0, at[0, 1] % 4, lambda k, total: total + x[k], y[0]),
        *(jax.checkpoint(jnp.negative)(x), jax.nn.relu(x), jnp.diagonal(x), jax.device_put(x)),
        lax.custom_linear_solve(lambda v: v * y, x, lambda _, b: b / y),
        jax.grad(lambda x: jnp.sum(x * x + x))(x),
        lax.platform_dependent(x, tpu=jnp.abs, cpu=jnp.negative, default=jnp.square),
    ]


def random(x, y, at):
    key = jax.random.fold_in(jax.random.wrap_key_data(x[0, :2], impl="threefry2x32"), at[0, 0])
    real = jax.dtypes.canonicalize_dtype(float)
    return jax.random.bits(key, (5, 3), "uint32"), jax.random.normal(key, (7,), real)


def shared_memory(x, y, at):
    """Large results may be written over spent operands, unless a view still shows those."""
    large = jnp.tile(x, (40, 10)) + y[0, 0]
    view, doubled = large.T, large * 2
    return view, jnp.abs(doubled - 1) + doubled, (large * large)[0]


def converted(x, y, at):
    wide = x * 1e9 if x.dtype.kind == "f" else x
    return [lax.convert_element_type(wide, DTYPES[kind]) for kind in "fciub"]


def reduced(*functions):
    return lambda x, y, at: [f(x, axis) for f in functions for axis in (0, 1)]


CASES = {
    "arithmetic": ("fdiu", both(lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min)),
    "complex": ("c", both(lax.add, lax.mul, lambda x, y: x / (y + 0.01))),
    "parts": ("c", each(lax.real, lax.imag, lax.conj, lax.abs, lax.sign, lax.neg, lax.square)),
    "joined": ("fd", both(lax.complex, lax.pow, lambda x, y: jnp.polyval(y[0], x))),
    "order": ("fdiub", both(lax.lt, lax.le, lax.gt, lax.ge)),
    "signs": ("fdi", each(lax.neg, lax.abs, lax.sign, lax.square, lambda x: x**0, lambda x: x**5)),
    "smooth": ("fd", each(lax.exp, lax.expm1, lax.log, lax.log1p, lax.sqrt, lax.rsqrt, lax.tanh)),
    "more": ("fd", each(lax.sin, lax.cos, lax.logistic, lax.is_finite, lambda x: x**-3)),
    "scaled": ("f", each(lambda x: getattr(lax, "sinpi", lax.sin)(x))),
    "rounding": ("fd", each(lax.floor, lax.ceil, jnp.round)),
    "special": ("fd", each(lax.erf, lax.erfc, lax.erf_inv, lambda x: lax.lgamma(jnp.abs(x)))),
    "logic": ("iub", both(lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lambda x, y: ~x)),
    "shifts": ("iu", both(lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)),
    "bitcast": ("f", each(lambda x: lax.bitcast_convert_type(x, "uint32"))),
    "converted": ("fdiub", converted),
    "sums": ("fdci", reduced(jnp.sum, jnp.prod)),
    "extremes": ("fdi", reduced(jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort)),
    "any": ("b", reduced(jnp.any, jnp.all)),
    "running": (
        "fi",
        reduced(lax.cumsum, lax.cumprod, lax.cummax, lambda x, n: lax.cummin(x, n, True)),
    ),
    "two keys": ("fi", lambda x, y, at: lax.sort((x, y, at), num_keys=2)),
    "shapes": ("fdcb", shapes),
    "reading": ("fci", reading),
    "writing": ("fci", writing),
    "least": ("fi", lambda x, y, at: x.at[at[:, 0]].min(y, mode="drop")),
    "products": ("fdci", products),
    "fourier": ("c", each(jnp.fft.fft, jnp.fft.irfft, lambda x: jnp.fft.rfft(x.real))),
    "factorisations": ("dc", factorisations),
    "control": ("f", control),
    "random": ("u", random),
    "shared memory": ("f", shared_memory),
}


def examples(kind):
    return [np.ones(SHAPE, DTYPES[kind])] * 2 + [np.zeros(SHAPE, np.int32)]


@pytest.mark.parametrize(
    ("name", "kind"), [(n, k) for n, (kinds, _) in CASES.items() for k in kinds]
)
def test_a_rule_agrees_with_jax(name, kind):
    values = arrays(DTYPES[kind], SHAPE, elements=ELEMENTS[kind], fill=st.nothing())
    with jax.enable_x64(kind == "d"):
        compiled = jax.jit(CASES[name][1])
        block = Block(compiled.trace(*examples(kind)).lojax.jaxpr)

        @settings(
            max_examples=15, phases=[Phase.generate], deadline=None, derandomize=True, database=None
        )
        @given(st.tuples(values, values, arrays("int32", SHAPE, elements=st.integers(-6, 6))))
        def agree(operands):
            before = [operand.copy() for operand in operands]
            with np.errstate(all="ignore"):
                found = block(*operands)
            np.testing.assert_equal(operands, before)
            for ours, theirs in zip(found, jax.tree.leaves(compiled(*operands)), strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
                close = {"d": 1e-10, "f": 2e-5, "c": 2e-4}.get(kind, 2e-5)
                if ours.dtype.kind not in "fc":
                    np.testing.assert_array_equal(ours, theirs)
                else:
                    close = max(close, 20 * np.finfo(ours.dtype).eps)
                    np.testing.assert_allclose(ours, theirs, rtol=close, atol=close)

        agree()


def test_every_rule_is_tested():
    def names(jaxpr):
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name
            for inner in jaxprs_in_params(eqn.params):
                yield from names(inner)

    tested = set()
    for kinds, function in CASES.values():
        tested.update(names(jax.make_jaxpr(function)(*examples(kinds[-1].replace("d", "f"))).jaxpr))
    # The first four are not in older JAX, and tests/priors runs the loop that holds the last.
    assert set(RULES) - tested <= {"polynomial", "sinpi", "stack", "unstack", "empty2"}


def test_wide_random_numbers_are_jax_s():
    with jax.enable_x64():
        operands = examples("u")
        np.testing.assert_allclose(Program(random)(*operands)[1], random(*operands)[1], rtol=1e-10)


UNCOVERED = {
    "a primitive": lambda x: lax.digamma(x),
    "a parameter": lambda x: lax.round(x, lax.RoundingMethod.AWAY_FROM_ZERO),
    "a type": lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
    "a branch": lambda x: lax.cond(x[0] > 9, lax.digamma, lax.neg, x),
    "a caller's update": lambda x: x.at[jnp.array([0])].apply(jnp.negative),
    "a callback": lambda x: jax.pure_callback(np.sqrt, x, x),
    "an effect": lambda x: jax.debug.callback(lambda: None) or x,
}


@pytest.mark.parametrize("function", UNCOVERED.values(), ids=UNCOVERED)
def test_what_no_rule_covers_is_compiled_whole(function):
    x = np.float32([0.5, 2.5])
    with pytest.raises(Uncovered):
        Block(jax.make_jaxpr(function)(x))
    with running(False):
        np.testing.assert_allclose(Program(function)(x), function(jnp.asarray(x)), rtol=1e-6)


def test_a_parameter_that_a_later_jax_adds_is_not_ignored():
    jaxpr = jax.make_jaxpr(lax.exp)(np.float32(1))
    jaxpr.eqns[0].params["base"] = 2
    with pytest.raises(Uncovered):
        Block(jaxpr)


@pytest.mark.parametrize("likelihood", ["gaussian", "counts", "binary"])
@pytest.mark.parametrize("listed", [False, True], ids=["dense", "listed"])
def test_an_ordinary_fit_compiles_nothing(compiles, likelihood, listed):
    rng = np.random.default_rng(0)
    waves = np.sin(np.arange(300)[:, None] / [20, 31])
    eta = np.einsum("ir,jr,kr->ijk", waves, *rng.normal(size=(2, 6, 2)))
    data = {
        "gaussian": eta + rng.normal(0, 0.02, eta.shape) + (rng.random(eta.shape) < 0.002),
        "counts": rng.poisson(np.exp(np.tanh(eta) + 1)),
        "binary": 2 * eta > rng.logistic(size=eta.shape),
    }[likelihood].astype(float)
    seen = rng.random(eta.shape) < 0.7
    given = irtd.Entries(np.argwhere(seen), data[seen], eta.shape) if listed else data
    fit = irtd.decompose(given, None if listed else seen, irtd.Auto(likelihood=likelihood))
    assert fit.ordered_modes == (0,) and np.isfinite(np.asarray(fit.std([[0, 0, 0]]))).all()
    assert np.corrcoef(np.ravel(fit.reconstruct()), eta.ravel())[0, 1] > 0.8
    assert compiles == []


SUMS = {
    "leading": lambda x: x.sum(axis=0),
    "transposed": lambda x: x.T.sum(axis=1),
    "whole": lambda x: x[:, 1:].sum(),
    "of squares": lambda x: (x * x).sum(),
    "of a view's squares": lambda x: (x[:, 1:] ** 2).sum(),
    "running": lambda x: x.cumsum(axis=0)[-1],
}


@pytest.mark.parametrize("total", SUMS.values(), ids=SUMS)
def test_a_long_float32_sum_does_not_drift(total):
    x = np.full((10**6 + 7, 3), 0.1, np.float32)
    (found,) = Block(jax.make_jaxpr(total)(x))(x)
    assert found.dtype == x.dtype
    np.testing.assert_allclose(found, total(x.astype(float)), rtol=2e-6)


def test_writing_in_place_spares_the_arguments_and_whatever_is_read_again():
    def filled(x, mask):
        def write(carry, k):
            first, second = carry
            row = jnp.where(mask[k], 2 * x[k], 0)[None]
            first = lax.dynamic_update_slice_in_dim(first, row, k, 0)
            return (first, lax.dynamic_update_slice_in_dim(second, row, k, 0)), second[k]

        doubled = x + x
        return *jax.tree.leaves(lax.scan(write, (x, doubled), jnp.arange(3))), doubled

    rng = np.random.default_rng(0)
    mask = rng.random((3, 4000)) < 0.5
    x = np.where(mask, rng.normal(size=mask.shape), np.nan).astype(np.float32)
    block, before = Block(jax.make_jaxpr(filled)(x, mask)), x.copy()
    for found, wanted in zip(
        block(x, mask), filled(jnp.asarray(x), jnp.asarray(mask)), strict=True
    ):
        np.testing.assert_array_equal(found, wanted)
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("rows", [61, 2003])
def test_a_large_product_in_pieces_is_the_product(rows):
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal(s, np.float32) for s in ((rows, 600), (600, 1001)))
    (found,) = Block(jax.make_jaxpr(jnp.matmul)(a, b))(a, b)
    np.testing.assert_allclose(found, a.astype(float) @ b, atol=1e-3)
