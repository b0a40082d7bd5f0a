import chex
import jax
import pytest

import irtd_jax as irtd
from experiments.problems.cases import relative_error, table1_problem

TRUTH, DATA, MASK = table1_problem("tucker", 0.8)
METHOD = irtd.Auto(smooth=())


def start():
    return irtd.init(DATA, method=METHOD, max_rank=8)


def finished(state, data=DATA):
    for _ in range(100):
        state = irtd.step(state, data)
    assert state.done
    return state


def test_stepping_to_the_end_gives_the_driver_s_fit():
    state, fit = finished(start()), irtd.decompose(DATA)
    assert (tuple(state.rank.tolist()), state.iteration) == (fit.rank, fit.iterations)
    assert relative_error(state.reconstruct(), fit.reconstruct()) < 1e-3


def test_a_finished_state_stays_as_it_is():
    state = finished(start())
    chex.assert_trees_all_equal(irtd.step(state, DATA), state)


def test_the_data_may_change_between_steps():
    truth, data, _ = table1_problem("tucker", 0.5)
    state = finished(irtd.step(irtd.step(start(), DATA), DATA), 2 * data)
    assert relative_error(state.reconstruct(), 2 * truth) < 0.06


@pytest.mark.parametrize("method", [METHOD, irtd.Paper()])
def test_a_step_keeps_every_type_so_that_it_can_be_a_loop_s_body(method):
    def types(state):
        return jax.tree.structure(state), [jax.typeof(leaf) for leaf in jax.tree.leaves(state)]

    def check(data):
        state = irtd.init(data, method=method, max_rank=8)
        assert types(irtd.step(state, data)) == types(state)

    jax.eval_shape(check, DATA)


def test_a_user_s_jitted_step_is_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(state, data):
        return irtd.step(state, data)

    data = DATA[:6, :5, 0]
    state = irtd.init(data, method=irtd.Paper(5.0), max_rank=2)
    assert step(step(state, data), 2 * data).iteration == 2


def test_a_wrong_call_names_the_remedy():
    with pytest.raises(TypeError, match="state first"):
        irtd.step(DATA, start())
    with pytest.raises(ValueError, match="call init again"):
        irtd.step(start(), DATA[1:])
