"""Implicit differentiation, which `solve` uses, against unrolling with checkpoints."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import irtd_jax as irtd
from experiments.harness.report import markdown_table
from experiments.harness.timing import timed
from experiments.problems import cases
from irtd_jax.engine.source import Source
from irtd_jax.observations import observe
from irtd_jax.solver import loop

METHOD, CAPACITY = irtd.Auto(smooth=(), scale=(), robust=False), 8


def _implicit(data: Array) -> Array:
    return jnp.sum(irtd.solve(data, method=METHOD, max_rank=CAPACITY).reconstruct() ** 2)


def _unrolled(iterations: int) -> Callable[[Array], Array]:
    # At its cheapest: the start is not differentiated, and nothing grows or is pruned after it.
    def loss(data: Array) -> Array:
        seen = (Source(observe(data), METHOD.family, (0, 1, 2)),)
        fixed = jax.lax.stop_gradient(seen)
        run = irtd.init(fixed[0].data.values, fixed[0].data.mask, METHOD, max_rank=CAPACITY)
        start = loop.grow_if_due(fixed, run.state)
        once = jax.checkpoint(
            lambda state, _: (start.method.fixed_point_map(seen, state, start), None)
        )
        state, _ = jax.lax.scan(once, start, length=iterations)
        return jnp.sum((state.part().reconstruct() * seen[0].data.scale) ** 2)

    return loss


def gradient() -> str:
    """Compile time, working memory and run time of one gradient."""
    data = cases.corrupt(cases.tucker_tensor((64,) * 3, (3, 4, 5)), 0.8).data.astype(np.float32)
    losses = {"Implicit": _implicit} | {
        f"Unrolled, {n} iterations": _unrolled(n) for n in (30, 500)
    }
    rows = []
    for name, loss in losses.items():
        jax.clear_caches()
        start = time.perf_counter()
        compiled = jax.jit(jax.grad(loss)).lower(data).compile()
        compiling = time.perf_counter() - start
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6  # type: ignore[union-attr]
        seconds = timed(lambda compiled=compiled: compiled(data)).seconds  # type: ignore[misc]
        rows.append([name, f"{compiling:.1f}", f"{megabytes:.1f}", f"{seconds:.2f}"])
    return markdown_table(["Gradient", "Compile, s", "Working memory, MB", "Run, s"], rows)
