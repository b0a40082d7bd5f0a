"""The one way to run a pure JAX function: interpreted while its job is small, compiled once hot."""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from irtd_jax.execution import back_end, compiling, ledger
from irtd_jax.execution.interpreter import Block, contiguous
from irtd_jax.execution.rules import require
from irtd_jax.execution.threads import one_blas_thread

P = ParamSpec("P")
T = TypeVar("T")


class _Interpreted:
    """A traced program, planned for NumPy."""

    def __init__(self, traced: Any) -> None:
        jaxpr = traced.lojax.jaxpr
        avals = jaxpr.in_avals
        require(len(avals) == traced.in_tree.num_leaves)
        require(all(isinstance(a.dtype, np.dtype) for a in (*avals, *jaxpr.out_avals)))
        with one_blas_thread(), _uncollected():
            self._block = Block(jaxpr, outermost=True)
        self.unit = ledger.Unit(None, None, self._block.equations, avals)
        self._dtypes, self._results = [aval.dtype for aval in avals], traced.out_tree

    def is_hot(self) -> bool:
        return ledger.current().is_hot(self.unit, self._block.expected)

    def __call__(self, leaves: list[Any]) -> Any:
        pairs = zip(leaves, self._dtypes, strict=True)
        with np.errstate(all="ignore"), one_blas_thread():
            operands = [contiguous(np.asarray(x, dtype)) for x, dtype in pairs]
            results = ledger.current().charged(self.unit, self._block, *operands)
        return self._results.unflatten(results)


class Program:
    """Like ``jax.jit(function)``, which it is under a caller's own ``jit``, ``vmap`` or ``grad``.

    ``static`` names the keyword arguments that are not traced, and ``level`` is LLVM's for a
    compile; None leaves XLA's options alone.

    >>> Program(lambda x: 2 * x)(np.arange(3)).tolist()
    [0, 2, 4]
    """

    def __init__(
        self, function: Callable, level: int | None = None, static: tuple[str, ...] = ()
    ) -> None:
        @functools.wraps(function)
        def noted(*arguments: Any, **named: Any) -> Any:
            self.traces += 1
            compiling.traced.set()
            compiling.announce(True)
            # A strict setting is for the caller's code.
            with jax.numpy_dtype_promotion("standard"), _uncollected():
                return function(*arguments, **named)

        self.traces, self._level, self._static = 0, level, static
        self._jit = functools.partial(jax.jit, noted, static_argnames=static)
        self._plain = self._jit()
        self._under_way: dict[Hashable, Future] = {}
        # By jaxpr, so that JAX's own cache of traces decides what is the same, and for how long.
        self._interpreted = weakref.WeakKeyDictionary[Any, _Interpreted | None]()

    @property
    def _compiled(self) -> Any:
        return self._for_cpu if self._level is not None and back_end.is_cpu() else self._plain

    @functools.cached_property
    def _for_cpu(self) -> Any:
        return self._jit(compiler_options=compiling.options(self._level or 0))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """The result as JAX arrays."""
        with _where((arguments, named)):
            if is_tracing():
                return self._plain(*arguments, **named)
            result, interpreted = self._run(arguments, named)
        return jax.device_put(result, device_of((arguments, named))) if interpreted else result

    def on_host(self, *arguments: Any, **named: Any) -> Any:
        """The result as NumPy arrays."""
        with _where((arguments, named)):
            result = self._run(arguments, named)[0]
            # On a CPU there is nothing to copy, and `device_get` takes a tenth of a fit to say so.
            return jax.tree.map(np.asarray, result) if back_end.is_cpu() else jax.device_get(result)

    def prepare(self, *arguments: Any) -> None:
        """If a later call with arguments like these will be compiled, begin on another thread."""
        with _where(arguments):
            if (plan := self._plan(arguments, {})) is None or plan.is_hot():
                lowered = self._compiled.lower(*arguments)
                job = compiling.compiler.submit(lowered.compile)
                self._under_way[jax.tree.structure(arguments)] = job

    def _run(self, arguments: tuple, named: dict) -> tuple[Any, bool]:
        _keep_freed_memory()
        with ledger.in_a_call() as account:
            if (plan := self._plan(arguments, named)) and plan.is_hot():
                account.paid(plan.unit)
            elif plan:
                compiling.announce(False)
                # A fault of the interpreter's costs a compile. One of the caller's is raised below.
                with contextlib.suppress(Exception):
                    return plan(self._dynamic(arguments, named)), True
        if self._under_way and (job := self._under_way.pop(jax.tree.structure(arguments), None)):
            compiling.announce(True)
            job.exception()  # only waits: the call itself raises any error again
        result = self._compiled(*arguments, **named)
        compiling.announce(False)
        return result, False

    def _dynamic(self, arguments: tuple, named: dict) -> list[Any]:
        others = {name: x for name, x in named.items() if name not in self._static}
        return jax.tree.leaves((arguments, others))

    def _plan(self, arguments: tuple, named: dict) -> _Interpreted | None:
        """The plan for this call, or None if it must be compiled."""
        if not may_interpret((arguments, named)):
            return None
        traced, found = self._plain.trace(*arguments, **named), None
        # Planning reads names that JAX does not promise to keep.
        with contextlib.suppress(Exception):
            if traced.jaxpr not in self._interpreted:
                self._interpreted[traced.jaxpr] = None
                self._interpreted[traced.jaxpr] = _Interpreted(traced)
            found = self._interpreted[traced.jaxpr]
        return found


def _where(arrays: Any) -> contextlib.AbstractContextManager[None]:
    only_cpus = jax.default_backend() == "cpu" and back_end.is_cpu()
    return back_end.tracing_for("cpu" if only_cpus else back_end.platform(jax.tree.leaves(arrays)))


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """A trace makes many objects that all stay, and looking through them takes a fifth of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _keep_freed_memory() -> None:
    """Once glibc has freed this much, it keeps what is freed later, and spares NumPy's temporaries
    their page faults."""
    np.empty(2**25 - 2**16, np.uint8)


def program(*static: str) -> Callable[[Callable], Program]:
    """A decorator, in ``jax.jit``'s place, for a function with these ``static`` keywords."""
    return functools.partial(Program, static=static)


def outside_traces(function: Callable[P, T]) -> Callable[P, T]:
    """``function`` of concrete arguments, which runs at once even inside a caller's ``jit``."""

    @functools.wraps(function)
    def at_once(*arguments: P.args, **named: P.kwargs) -> T:
        with jax.core.eval_context():
            return function(*arguments, **named)

    return at_once


def is_tracing() -> bool:
    """Whether the caller is inside a ``jit``, ``vmap`` or ``grad``."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def may_interpret(arrays: Any) -> bool:
    """Whether the call allows it, each array is on one CPU, and JAX is not being debugged."""
    settings: Any = jax.config
    if ledger.current().compile is True or not back_end.is_cpu():
        return False
    if settings.jax_debug_nans or settings.jax_debug_infs or settings.jax_disable_jit:
        return False
    placed = (x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array))
    # One device and no mesh. JAX deprecates the name of that class, SingleDeviceSharding.
    return all(x.sharding.num_devices == 1 and not hasattr(x.sharding, "mesh") for x in placed)


def device_of(arrays: Any) -> Any:
    """The device that one of the ``arrays`` is committed to, or None."""
    placed = (x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array) and x.committed)
    return next((x.sharding for x in placed), None)
