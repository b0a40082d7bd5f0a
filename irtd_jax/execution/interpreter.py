"""Evaluating a jaxpr with NumPy, so that a small job need not wait for XLA.

A jaxpr becomes a `Block` once: calls are inlined, constants folded, and repeated and dead equations
dropped. What is left is a list of NumPy functions over numbered registers.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from irtd_jax.execution import indexing, rules, threefry  # noqa: F401 - they register their rules
from irtd_jax.execution.ledger import Unit, current
from irtd_jax.execution.rules import ENTRYWISE, RULES, Uncovered, itself, require
from irtd_jax.execution.work import ENTRIES_PER_CALL, TRIPS, work_of

_TYPES = {*map(np.dtype, "?bBhHiIlLqQfdFD")}
# Those whose result is never a view.
_FRESH = {*ENTRYWISE, "dot_general", "gather", "reduce_sum", "dynamic_update_slice"}
_FRESH -= {"real", "imag"}
_UFUNCS: dict[Any, np.ufunc] = {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.truediv: np.divide,
}
_FACTORISATIONS = {"cholesky", "eigh", "qr", "svd", "triangular_solve"}
# For each primitive that only calls a jaxpr: the parameter that holds it, and those that do not
# change its value.
_CALLS = {
    "jit": "jaxpr in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh name "
    "keep_unused inline compiler_options_kvs",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros",
    "custom_vmap_call": "call rule in_tree out_tree",
}


class Step(NamedTuple):
    """One call. Its operands and results are numbers of registers."""

    function: Callable
    operands: tuple[int, ...]
    results: int | list[int]
    work: float  # in calls on scalars
    equations: int = 1  # that XLA would compile for it
    within: float = 0  # the work that is expected of the blocks that it runs
    # By the place of an operand: the same function, written over that operand once it is spent.
    in_place: dict[int, Callable] | None = None


class Block:
    """A jaxpr as a function from NumPy arrays to a list of them. Raises `Uncovered`.

    It may write over the arguments whose places are ``own``.

    >>> jaxpr = jax.make_jaxpr(lambda x: jax.numpy.sum(x * x))(np.ones(2, np.float32))
    >>> float(Block(jaxpr)(np.float32([3, 4]))[0])
    25.0
    """

    def __init__(self, jaxpr: Any, outermost: bool = False, own: Sequence[int] = ()) -> None:
        plan = _Plan(outermost)
        inputs = [plan.register() for _ in getattr(jaxpr, "jaxpr", jaxpr).invars]
        plan.own.update(own)
        with np.errstate(all="ignore"):
            self._results = plan.inline(jaxpr, inputs)
        self._constants, self._calls = plan.values[len(inputs) :], []
        self.work, self.equations, needed = 1.0, 0, set(self._results)
        self.expected = 1.0  # the work of one call, with that of its loops and branches
        for function, operands, results, work, equations, within, in_place in plan.steps[::-1]:
            if needed.intersection([results] if isinstance(results, int) else results):
                # A last use frees its array, as XLA would.
                spent = set(operands) - needed
                room = (f for k, f in (in_place or {}).items() if operands[k] in spent & plan.own)
                function = next(room, function)
                many = slice(results[0], results[-1] + 1) if isinstance(results, list) else results
                self._calls.append((function, _getter(operands), many, tuple(spent)))
                self.work, self.equations = self.work + work, self.equations + equations
                self.expected += work + within
                needed.update(operands)
        self._calls.reverse()

    def __call__(self, *arguments: Any) -> list[Any]:
        current().work += self.work
        values = [*arguments, *self._constants]
        for function, operands, results, spent in self._calls:
            values[results] = function(*operands(values))
            for register in spent:
                values[register] = None
        return [values[register] for register in self._results]


def _overwriting(ufunc: np.ufunc, place: int) -> Callable:
    return lambda *operands: ufunc(*operands, out=operands[place])


def _getter(registers: Sequence[int]) -> Callable[[list], Sequence]:
    one = len(registers) == 1
    return operator.itemgetter(*([slice(registers[0], registers[0] + 1)] if one else registers))


class _Plan:
    """The steps of a block, while it is being built."""

    def __init__(self, outermost: bool) -> None:
        self.outermost = outermost
        self.values: list[Any] = []  # for each register: its constant, or None
        self.steps: list[Step] = []
        self.known: dict[Any, list[int]] = {}  # the results of each distinct equation
        self.own: set[int] = set()  # the large arrays whose memory nothing else shares
        self.products: dict[int, tuple[int, int]] = {}  # the factors of each large real product

    def register(self, constant: Any = None) -> int:
        self.values.append(constant)
        return len(self.values) - 1

    def constant(self, value: Any, aval: Any) -> int:
        require(aval.dtype in _TYPES and not isinstance(value, jax.core.Tracer))
        array = np.asarray(value, aval.dtype)
        if array.ndim:
            return self.register(array)
        if (key := (array.dtype, array.tobytes())) not in self.known:
            self.known[key] = [self.register(array[()])]
        return self.known[key][0]

    def inline(self, closed: Any, operands: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        require(not jaxpr.effects)
        places = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            places[var] = self.constant(value, var.aval)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [
                self.constant(atom.val, atom.aval) if type(atom) is Literal else places[atom]
                for atom in atoms
            ]

        for eqn in jaxpr.eqns:
            places.update(zip(eqn.outvars, self.equation(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def equation(self, eqn: Any, operands: list[int]) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            require(params.keys() <= set(understood := _CALLS[name].split()))
            return self.inline(params[understood[0]], operands)
        if name == "custom_linear_solve":
            require(params.keys() == {"const_lengths", "jaxprs"})
            counts = params["const_lengths"]
            own = operands[counts.matvec + counts.vecmat :][: counts.solve]
            return self.inline(params["jaxprs"].solve, own + operands[sum(counts) :])
        if name == "call_hi_primitive":  # newer JAX leaves these unexpanded inside a linear solve
            require(params.keys() == {"_prim"})
            shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
            require(params["_prim"].in_tree == jax.tree.structure(tuple(shapes)))
            return self.inline(jax.jit(params["_prim"].expand).trace(*shapes).lojax.jaxpr, operands)
        if name == "device_put" and not any(params["devices"]):
            return operands
        if name == "cond" and (index := self.values[operands[0]]) is not None:
            require(params.keys() <= {"branches", "branches_platforms"})
            return self.inline(params["branches"][index], operands[1:])
        if (key := (name, *operands, *params.values())) not in self.known:
            self.known[key] = self.added(eqn, operands)
        return self.known[key]

    def added(self, eqn: Any, operands: list[int]) -> list[int]:
        name, many = eqn.primitive.name, eqn.primitive.multiple_results
        outs, ins = [var.aval for var in eqn.outvars], [var.aval for var in eqn.invars]
        for aval in outs:
            is_key = name in ("random_wrap", "random_fold_in") and not aval.shape
            require((is_key or aval.dtype in _TYPES) and not any(aval.sharding.spec))
        try:
            if name in _CONTROL:
                function, *costs = _CONTROL[name](eqn, self.outermost, **eqn.params)
                costs = [2, *costs]
            else:
                function = RULES[name](outs if many else outs[0], *ins, **eqn.params)
                costs = [work_of(name, ins, outs)]
        except (AttributeError, KeyError, TypeError) as unknown:
            raise Uncovered(name) from unknown
        if function is itself:
            return operands
        if name in _FACTORISATIONS:
            function = functools.partial(_or_by_jax, function, eqn)
        constants = [self.values[register] for register in operands]
        if name not in _CONTROL and all(value is not None for value in constants):
            found = function(*constants)
            return [self.register(value) for value in (found if many else [found])]
        results = [self.register() for _ in outs]
        step = Step(function, tuple(operands), results if many else results[0], *costs)
        fresh = False
        if not many and any(aval.size > ENTRIES_PER_CALL for aval in (*ins, *outs)):
            step, fresh = self.for_large_arrays(step, eqn)
        if fresh and outs[0].size > ENTRIES_PER_CALL:
            self.own.update(results)
        if not (fresh or name in _FRESH):
            self.own.difference_update(operands)
        self.steps.append(step)
        return results

    def for_large_arrays(self, step: Step, eqn: Any) -> tuple[Step, bool]:
        """``step`` with fewer passes over memory, and whether its result is never a view."""
        name, out, ins = eqn.primitive.name, eqn.outvars[0].aval, [v.aval for v in eqn.invars]
        function, operands = step.function, step.operands
        alike = [k for k, x in enumerate(ins) if (x.shape, x.dtype) == (out.shape, out.dtype)]
        if name == "dynamic_update_slice":
            return step._replace(in_place={0: functools.partial(function, copy=None)}), True
        is_choice = name == "select_n" and out.dtype.kind == "f" and ins[0].shape == out.shape
        if is_choice and 2 in alike and rules.is_zero(self.values[operands[1]]):
            over: Any = {1: functools.partial(rules.masked, in_place=True)}
            return step._replace(function=rules.masked, operands=operands[::2], in_place=over), True
        if name == "reduce_sum" and not out.shape and operands[0] in self.products:
            pair = self.products[operands[0]]
            return step._replace(function=rules.sum_of_products, operands=pair), True
        is_product = name in ("mul", "square") or (name == "integer_pow" and eqn.params["y"] == 2)
        if is_product and out.dtype.kind == "f" and len(alike) == len(ins):
            self.products[step.results] = operands[0], operands[-1]  # type: ignore[index]
        ufunc = _UFUNCS.get(function, function)
        if name in _FRESH and isinstance(ufunc, np.ufunc):
            step = step._replace(in_place={k: _overwriting(ufunc, k) for k in alike})
        return step, name in _FRESH


def _or_by_jax(function: Callable, eqn: Any, *operands: Any) -> Any:
    try:
        return function(*operands)
    except np.linalg.LinAlgError:
        return jax.tree.map(np.asarray, eqn.primitive.bind(*operands, **eqn.params))


# Control flow. Each rule also tells how many equations it holds, and the work expected of them.


def _cond(eqn: Any, _: bool, *, branches: Any, branches_platforms: Any = None) -> tuple:
    blocks = [Block(branch) for branch in branches]
    costs = sum(b.equations for b in blocks), sum(b.expected for b in blocks) / len(blocks)
    return lambda index, *operands: blocks[index](*operands), *costs


def _while(
    eqn: Any,
    outermost: bool,
    *,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> tuple:
    unfinished, body = Block(cond_jaxpr), Block(body_jaxpr)
    fixed, equations = cond_nconsts + body_nconsts, unfinished.equations + body.equations
    unit = Unit(eqn.primitive, eqn.params, equations, [var.aval for var in eqn.invars])

    def loop(*operands: Any) -> Sequence[Any]:
        tests, given, carry = (
            operands[:cond_nconsts],
            operands[cond_nconsts:fixed],
            operands[fixed:],
        )
        while unfinished(*tests, *carry)[0]:
            if not outermost:
                carry = tuple(body(*given, *carry))
            elif current().is_hot(unit):
                return unit.compiled(*tests, *given, *carry)
            else:  # in one layout, so that a loop which is paused and resumed rounds alike
                carry = tuple(map(contiguous, current().charged(unit, body, *given, *carry)))
        return carry

    return loop, equations, TRIPS * body.expected


def _scan(
    eqn: Any,
    _: bool,
    *,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: Any,
    num_consts: Any = None,
    num_carry: Any = None,
    ft_in: Any = None,
    ft_out: Any = None,
) -> tuple:
    # JAX's versions count them in different ways, but only what is scanned loses an axis.
    whole, carried = (
        sum(var.aval.ndim == aval.ndim for var, aval in zip(*pair, strict=True))
        for pair in ((eqn.invars, jaxpr.in_avals), (eqn.outvars, jaxpr.out_avals))
    )
    own = _filled_in(getattr(jaxpr, "jaxpr", jaxpr), range(whole - carried, whole))
    body, stacked = Block(jaxpr, own=own), [var.aval for var in eqn.outvars[carried:]]

    def loop(*operands: Any) -> list[Any]:
        operands = tuple(np.array(x, order="C") if k in own else x for k, x in enumerate(operands))
        given, carry = operands[: whole - carried], operands[whole - carried : whole]
        stacks = [np.empty(aval.shape, aval.dtype) for aval in stacked]
        for k in range(length)[:: -1 if reverse else 1]:
            results = body(*given, *carry, *[xs[k] for xs in operands[whole:]])
            carry = tuple(results[:carried])
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[k] = result
        return [*carry, *stacks]

    return loop, body.equations, length * body.expected


def _filled_in(body: Any, carried: Sequence[int]) -> list[int]:
    """The places of the ``carried`` arrays to which a loop's ``body`` does nothing but write a
    window. One copy of each serves the whole loop."""
    read = [var for eqn in body.eqns for var in eqn.invars] + [*body.outvars]
    writes = (eqn for eqn in body.eqns if eqn.primitive.name == "dynamic_update_slice")
    pairs = [(eqn.invars[0], eqn.outvars[0]) for eqn in writes]
    return [
        k
        for k, result in zip(carried, body.outvars, strict=False)
        if (body.invars[k], result) in pairs
        and read.count(body.invars[k]) == read.count(result) == 1
    ]


def _platform_index(out: Any, *, platforms: Any) -> Callable:
    chosen = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda: out.dtype.type(chosen)


_CONTROL: dict[str, Callable] = {"cond": _cond, "while": _while, "scan": _scan}
RULES["platform_index"] = _platform_index


def contiguous(array: Any) -> Any:
    """A scalar, or an array in C order."""
    return np.ascontiguousarray(array) if array.ndim else array[()]
