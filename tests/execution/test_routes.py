"""Which route a call takes, and that the answer does not depend on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irtd_jax as irtd
from irtd_jax.driver.checkpoints import Checkpoints
from irtd_jax.execution.ledger import running
from irtd_jax.execution.program import Program
from irtd_jax.execution.rules import RULES

RNG = np.random.default_rng(0)
TRUTH = np.einsum("ir,jr,kr->ijk", *RNG.normal(size=(3, 12, 2)))
SEEN = RNG.random(TRUTH.shape) < 0.8
NOISY = TRUTH + RNG.normal(0, 0.05, TRUTH.shape)
LEAN = {"smooth": (), "scale": (), "robust": False}
FITS = {
    "dense": (NOISY, SEEN, irtd.Auto()),
    "listed": (irtd.Entries(np.argwhere(SEEN), NOISY[SEEN], SEEN.shape), None, irtd.Auto(**LEAN)),
    "complex": (NOISY * np.exp(1j * np.arange(12)), SEEN, irtd.Auto(**LEAN)),
    "general": (
        NOISY + (RNG.random(SEEN.shape) < 0.01) * (abs(TRUTH) < 0.2),
        SEEN,
        irtd.Auto(smooth=(0,), robust=True),
    ),
    "counts": (RNG.poisson(np.exp(2 + TRUTH / 4)), SEEN, irtd.Auto(smooth=(), likelihood="counts")),
    "binary": (
        RNG.logistic(size=SEEN.shape) < TRUTH / 2 + 1,
        SEEN,
        irtd.Auto(smooth=(), likelihood="binary"),
    ),
    "cp": (NOISY, SEEN, irtd.CP(**LEAN)),
    "paper": (NOISY, SEEN, irtd.Paper(0.5)),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_the_same_interpreted_and_compiled(compiles, name):
    ours = irtd.decompose(*FITS[name], compile=False)
    assert compiles == []
    theirs = irtd.decompose(*FITS[name], compile=True)
    assert ours.rank == theirs.rank
    expected = np.asarray(theirs.reconstruct())
    assert np.linalg.norm(ours.reconstruct() - expected) < 2e-3 * np.linalg.norm(expected)


def counting(x):
    return jax.lax.while_loop(lambda c: c[0] < x, lambda c: (c[0] + 1, c[1] + c[0]), (0, 0))[1]


def test_a_loop_is_compiled_once_it_is_hot_and_goes_on_from_where_it_was(compiles):
    program = Program(counting)
    assert int(program(100)) == 4950 and compiles == []
    with running(False):
        assert int(program(30_000)) == 30_000 * 29_999 // 2 and compiles == []
    assert int(program(30_000)) == 30_000 * 29_999 // 2 and "jit(loop)" in compiles


def test_a_program_is_hot_by_its_work_in_this_call_alone(compiles):
    program, x = Program(lambda x: jnp.sum(x + 1)), np.ones(2**21, np.float32)
    for _ in range(80):
        program(x)
    assert compiles == []
    with running():
        for _ in range(80):
            program(x)
    assert len(compiles) == 1


def test_a_program_whose_one_run_outweighs_its_compile_is_compiled_at_once(compiles):
    def repeated(x, *, times):
        return jax.lax.scan(lambda x, _: (x + 1, None), x, length=times)[0]

    program, x = Program(repeated, static=("times",)), np.zeros(2**21, np.float32)
    assert np.asarray(program(x, times=3))[0] == 3 and compiles == []
    assert np.asarray(program(x, times=300))[0] == 300 and len(compiles) == 1


def test_a_large_fit_that_is_soon_over_compiles_nothing(compiles):
    rng = np.random.default_rng(0)
    data = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 160, 2))).astype(np.float32)
    data += rng.standard_normal(data.shape, np.float32)
    assert irtd.decompose(data).rank == (2, 2, 2) and compiles == []


@pytest.mark.parametrize("fault", ["a renamed attribute", "a rule that cannot plan", "a bad step"])
def test_whatever_a_later_jax_breaks_in_the_interpreter_costs_only_a_compile(
    compiles, monkeypatch, fault
):
    def broken(*arguments, **named):
        raise RuntimeError

    if fault == "a renamed attribute":
        monkeypatch.setattr(jax.stages.Traced, "in_tree", property(lambda self: self.gone))
    else:
        monkeypatch.setitem(RULES, "cos", broken if "plan" in fault else lambda *_, **__: broken)
    assert float(Program(lambda x: jnp.cos(x))(0.0)) == 1 and len(compiles) == 1


def test_a_fit_that_turns_hot_repeats_its_bits_with_a_callback_and_from_a_checkpoint(compiles):
    class Stopped(Checkpoints):
        stop = 100

        def __call__(self, fit):
            if fit.iterations == self.stop:
                raise KeyboardInterrupt

    def fit(**options):
        return irtd.decompose(NOISY, SEEN, irtd.Paper(t_max=60), max_iter=400, tol=0, **options)

    with pytest.warns(irtd.cautions.ConvergenceWarning):
        plain, marks = fit(), Stopped()
        assert "jit(loop)" in compiles
        with pytest.raises(KeyboardInterrupt):
            fit(callback=marks)
        marks.stop, marks._leg = None, -1
        np.testing.assert_array_equal(fit(callback=marks).core, plain.core)


def test_the_layout_of_the_input_changes_no_bit():
    first, second = (irtd.decompose(x, SEEN) for x in (NOISY, np.asfortranarray(NOISY)))
    np.testing.assert_array_equal(first.core, second.core)


def test_solve_step_and_the_baselines_compile_nothing_on_small_concrete_data(compiles):
    fit = irtd.solve(NOISY, SEEN, irtd.Auto(**LEAN), max_rank=4)
    state = irtd.step(irtd.init(NOISY, SEEN, irtd.Auto(**LEAN), max_rank=4), NOISY, SEEN)
    filled = irtd.baselines.halrtc(NOISY, SEEN), irtd.baselines.wtucker(NOISY, SEEN, rank=2)
    for result in (fit, *filled, irtd.baselines.lrti(NOISY, SEEN), fit.project(NOISY)):
        assert isinstance(tensor := result.reconstruct(), jax.Array)
        assert np.abs(np.asarray(tensor) - TRUTH).mean() < 0.2
    assert isinstance(state.core, jax.Array) and compiles == []


def test_queries_of_any_length_share_a_few_programs_and_compile_none(compiles):
    fit, everywhere = irtd.decompose(NOISY, SEEN), np.argwhere(SEEN | True)
    means, (lows, _) = np.ravel(fit.reconstruct()), fit.interval(everywhere)
    for length in (0, 1, 2, 255, 256, 257, 70_000):
        at = np.arange(length) % len(means)
        np.testing.assert_allclose(fit.predict(everywhere[at]), means[at], atol=1e-5)
        np.testing.assert_allclose(fit.interval(everywhere[at])[0], np.asarray(lows)[at], atol=1e-5)
    assert compiles == []


def test_decompose_and_impute_run_on_constants_inside_jit():
    data = np.where(SEEN, NOISY, np.nan)

    def scaled(x):
        return x * irtd.decompose(data).reconstruct(), x * irtd.complete(data[0])

    for inside, outside in zip(jax.jit(scaled)(2.0), scaled(2.0), strict=True):
        np.testing.assert_allclose(inside, outside, atol=1e-4)


@pytest.mark.parametrize(
    ("value", "error"), [("yes", ValueError), (1, TypeError), (None, TypeError)]
)
@pytest.mark.parametrize("function", [irtd.decompose, irtd.impute])
def test_compile_takes_three_values(function, value, error):
    with pytest.raises(error, match='compile must be "auto", True or False'):
        function(NOISY, compile=value)
