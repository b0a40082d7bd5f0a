"""The programs that an accelerator would get. They are traced for one, and lowered or run here."""

import re

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import irtd_jax as irtd
from irtd_jax.driver import programs
from irtd_jax.driver.job import checked_job
from irtd_jax.driver.runner import Runner
from irtd_jax.execution import back_end, linalg
from irtd_jax.execution.program import Program
from irtd_jax.priors import Features, Unimodal

RNG = np.random.default_rng(0)
WAVES = 1.5 + np.sin(np.arange(17)[:, None] / [3, 5])
TRUTH = np.einsum("ir,jr,kr->ijk", WAVES, RNG.random((9, 2)), RNG.random((5, 2)))
DATA = (TRUTH + RNG.normal(0, 0.01, TRUTH.shape)).astype(np.float32)
MASK = RNG.random(DATA.shape) < 0.7
LAYOUTS = {
    "dense": np.where(MASK, DATA, np.nan),
    "listed": irtd.Entries(np.argwhere(MASK), DATA[MASK], DATA.shape),
}
LEAN = {"smooth": (), "scale": (), "robust": False}
METHODS = {
    "lean": irtd.Auto(**LEAN),
    "default": irtd.Auto(),
    "cp": irtd.CP(),
    "lean cp": irtd.CP(**LEAN),
    "smooth": irtd.Auto(**LEAN | {"smooth": (0,)}),
    "signed": irtd.CP(**LEAN, nonnegative=True),
    "constrained": irtd.CP(**LEAN, priors={0: Unimodal()}, nonnegative=(1,)),
    "side information": irtd.Auto(**LEAN, priors={1: Features(RNG.normal(size=(9, 3)))}),
}


@pytest.fixture
def for_a_gpu():
    with back_end.tracing_for("gpu"):
        yield


def assert_fit_for_accelerators(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    program = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert not re.findall(r"f64|callback|lapack", program)
    assert "cusolver" in program


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for part in jaxprs_in_params(eqn.params):
            yield from equations(part)


def predicates(jaxpr):
    """The branches, and the loops of no fixed length, but for a choice among platforms."""
    found = (e for e in equations(jaxpr) if e.primitive.name in ("cond", "while"))
    return [eqn for eqn in found if not eqn.params.get("branches_platforms")]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["default", "cp", "constrained", "side information"])
def test_the_step_needs_neither_float64_nor_the_host(for_a_gpu, layout, name):
    def first_step(data):
        return irtd.step(irtd.init(data, method=METHODS[name], max_rank=4), data)

    assert_fit_for_accelerators(first_step, LAYOUTS[layout])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_nor_does_a_weighted_robust_fit_with_noise_scales(for_a_gpu, layout):
    method = irtd.Auto(robust=True, scale=(0, 1))
    weights = 1 + DATA**2 if layout == "dense" else 1 + DATA[MASK] ** 2

    def solve(data, weights):
        return irtd.solve(data, method=method, max_rank=4, weights=weights)

    assert_fit_for_accelerators(solve, LAYOUTS[layout], weights)


def test_nor_does_a_coupled_fit(for_a_gpu):
    def solve(*arrays):
        return irtd.solve_coupled(arrays, ["ijk", "il"], max_rank=4)

    assert_fit_for_accelerators(solve, LAYOUTS["listed"], DATA[:, 0])


# An iteration's own loop is one of them. docs/devices.md gives these counts.
@pytest.mark.parametrize(
    ("name", "count"),
    [("lean", 1), ("lean cp", 1), ("smooth", 1), ("signed", 1), ("default", 6), ("cp", 6)],
)
def test_an_iteration_has_few_predicates_for_a_gpus_host_to_read(for_a_gpu, name, count):
    job = checked_job(DATA, MASK, METHODS[name], 4, None, None, None, None)
    sources = job.alone.observe()
    state = Runner(job.alone, None, None).start(sources, general=True)
    traced = jax.make_jaxpr(programs._iterate)(sources, state, np.float32(0), np.int32(1))
    assert len(predicates(traced.jaxpr)) == count


@pytest.mark.parametrize("name", ["cp", "smooth", "constrained"])
def test_an_accelerators_program_gives_the_cpus_answer(name):
    def fitted():
        return irtd.decompose(DATA, MASK, METHODS[name], rank=2).reconstruct()

    wanted = fitted()
    with back_end.tracing_for("gpu"):
        np.testing.assert_allclose(fitted(), wanted, atol=2e-3)


@pytest.mark.parametrize(("platform", "steps"), [("cpu", 3907 * 16), ("gpu", 4 * 16)])
def test_a_million_rows_are_solved_in_few_steps_on_an_accelerator(platform, steps):
    shapes = (jax.ShapeDtypeStruct((10**6, 16, n), np.float32) for n in (16, 1))
    with back_end.tracing_for(platform):
        jaxpr = jax.make_jaxpr(linalg.solve)(*shapes).jaxpr
    loops = [eqn.params["length"] for eqn in equations(jaxpr) if eqn.primitive.name == "scan"]
    assert np.prod(loops) == steps


def test_the_platform_is_that_of_the_data_and_else_of_the_default_device():
    seen = []
    program = Program(lambda x: seen.append(back_end.platform()) or x)
    committed = jax.device_put(np.ones(2), jax.devices("cpu")[0])
    with jax.default_device("tpu"):
        assert back_end.platform([np.ones(2)]) == "tpu"
        assert back_end.sizes() == back_end.ACCELERATOR
        assert back_end.platform([np.ones(2), committed]) == "cpu"
    with back_end.tracing_for("gpu"):
        program(committed)
        program(np.ones(2, committed.dtype))
    assert seen == ["cpu", "gpu"]
