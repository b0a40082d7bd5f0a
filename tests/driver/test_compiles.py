import jax
import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import table1_problem
from irtd_jax.driver import programs
from irtd_jax.engine.source import Source
from irtd_jax.execution.ledger import running
from irtd_jax.observations import observe
from irtd_jax.solver import loop


@pytest.fixture(autouse=True)
def always_compiled():
    with running(True):
        yield


@pytest.fixture
def signatures(monkeypatch):
    """What the iteration is compiled for, whether or not another test has paid for it."""
    seen, iterate = set(), programs.iterate

    def spy(*arguments):
        leaves, structure = jax.tree.flatten(arguments)
        seen.add((structure, *map(jax.typeof, leaves)))
        return iterate(*arguments)

    monkeypatch.setattr(programs, "iterate", spy)
    return seen


def test_a_compile_is_noticed(compiles):
    jax.jit(lambda x: x + 1)(np.ones(2))
    assert len(compiles) == 1


@pytest.mark.parametrize("name", ["cp", "tucker"])
@pytest.mark.parametrize(("method", "most"), [(irtd.Auto(), 3), (irtd.Paper(), 6)])
def test_a_fit_compiles_the_iteration_a_few_times(signatures, name, method, most):
    irtd.decompose(table1_problem(name, 0.8).data, method=method)
    assert 1 <= len(signatures) <= most


def test_another_lambda1_compiles_only_for_new_shapes(signatures, compiles):
    data = table1_problem("tucker", 0.5).data
    irtd.decompose(data, method=irtd.Paper(0.1))
    known, before = len(signatures), len(compiles)
    irtd.decompose(data, method=irtd.Paper(0.12, lambda2=1))
    assert len(compiles) - before <= len(signatures) - known < known


def test_other_data_settings_and_rank_compile_nothing(compiles):
    data = table1_problem("tucker", 0.5).data
    first = irtd.decompose(data)
    compiles.clear()
    second = irtd.decompose(data + 9, method=irtd.Auto(3), tol=0.1, key=4)
    assert second.rank != first.rank
    assert compiles == []


def test_iterating_on_a_large_array_needs_two_working_copies_of_it():
    def run(data, state):
        sources = (Source(data, state.method.family, (0, 1, 2)),)
        return loop.iterate(sources, state, loop.empty_history(state, 4), np.float32(0), 4)

    array = jax.ShapeDtypeStruct((300,) * 3, np.float32)
    state = jax.eval_shape(
        lambda data: (
            irtd.init(data, None, irtd.Auto(smooth=(), scale=(), robust=False), max_rank=8).state
        ),
        array,
    )
    memory = jax.jit(run).lower(jax.eval_shape(observe, array), state).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2.5 * 4 * array.size
