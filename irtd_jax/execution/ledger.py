"""When to stop interpreting: once a unit's work in this call, with what is foreseen of it,
costs about what its compile will.

Work is counted and never timed, and each call starts from nothing. So the same input takes the same
route, and gives the same bits, in any process.
"""

import contextlib
import contextvars
import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

from irtd_jax.execution import compiling

Compile: TypeAlias = bool | Literal["auto"]

COMPILE_PER_EQUATION = 1500  # measured, in the unit of `work`


class Unit:
    """What can be compiled by itself: a program, or one of its outermost loops."""

    def __init__(self, primitive: Any, params: Any, equations: int, avals: Sequence[Any]) -> None:
        self._primitive, self._params = primitive, params
        self.price = COMPILE_PER_EQUATION * (equations + 50)
        shapes = [(aval.shape, str(aval.dtype)) for aval in avals]
        self.name = zlib.crc32(repr((equations, shapes)).encode())  # the same in any process

    @functools.cached_property
    def _jitted(self) -> Callable:
        def loop(*operands: Any) -> Any:
            compiling.traced.set()
            compiling.announce(True)
            return self._primitive.bind(*operands, **self._params)

        return jax.jit(loop, compiler_options=compiling.options(compiling.OPTIMISED))

    def compiled(self, *operands: Any) -> list[np.ndarray]:
        """The loop's results, by XLA."""
        results = self._jitted(*operands)
        compiling.announce(False)
        return [np.asarray(result) for result in results]


@dataclasses.dataclass
class Ledger:
    """One call's choice of ``compile``, and the work that each unit has been interpreted for."""

    compile: Compile = "auto"
    work: float = 0.0  # that no unit has yet been charged for
    spent: dict[int, float] = dataclasses.field(default_factory=dict)
    runs: int = 1  # of the next program, that the caller foresees

    def is_hot(self, unit: Unit, expected: float = 0) -> bool:
        """Whether ``unit`` is to be compiled before a run that is ``expected`` to cost so much."""
        work = self.spent.get(unit.name, 0) + self.runs * expected
        return self.compile == "auto" and work >= unit.price

    def paid(self, unit: Unit) -> None:
        """Note that ``unit`` is compiled, so that it stays so."""
        self.spent[unit.name] = max(self.spent.get(unit.name, 0), unit.price)

    @contextlib.contextmanager
    def foreseeing(self, runs: int) -> Iterator[None]:
        """Within the block, a program is expected to run so many times."""
        self.runs = runs
        try:
            yield
        finally:
            self.runs = 1

    def charged(self, unit: Unit, block: Callable, *operands: Any) -> Any:
        """``block(*operands)``, with its work put down to ``unit``."""
        before, self.work = self.work, 0.0
        results = block(*operands)
        self.spent[unit.name], self.work = self.spent.get(unit.name, 0) + self.work, before
        return results


_current = contextvars.ContextVar[Ledger]("ledger", default=Ledger())  # noqa: B039
current = _current.get


def checked_compile(compile: Any) -> Compile:
    """The user's ``compile``, if it is one of the three choices."""
    if isinstance(compile, bool | np.bool_):
        return bool(compile)
    if isinstance(compile, str) and compile == "auto":
        return "auto"
    kind = ValueError if isinstance(compile, str) else TypeError
    raise kind(f'compile must be "auto", True or False, not {compile!r}')


@contextlib.contextmanager
def running(compile: Compile = "auto") -> Iterator[Ledger]:
    """Open the ledger of one call. "auto" follows a choice that was made further out."""
    token = _current.set(Ledger(current().compile if compile == "auto" else compile))
    try:
        yield current()
    finally:
        _current.reset(token)


@contextlib.contextmanager
def in_a_call() -> Iterator[Ledger]:
    """The open ledger, or a new one for a program that is called by itself."""
    with running() if _current.get(None) is None else contextlib.nullcontext():
        yield current()
