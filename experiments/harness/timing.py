"""Wall time, split into running and JAX's tracing, lowering and compiling."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    result: Any
    seconds: float  # without compile_seconds
    compile_seconds: float


def timed(call: Callable[[], Any]) -> Timed:
    """Run ``call`` once and wait for its arrays."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        total = time.perf_counter() - start
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling = covered_length(spans)
    return Timed(result, total - compiling, compiling)


def covered_length(spans: Iterable[tuple[float, float]]) -> float:
    """The length of the spans' union: a nested jit reports its trace inside its caller's."""
    length, reached = 0.0, float("-inf")
    for start, end in sorted(spans):
        length += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return length
