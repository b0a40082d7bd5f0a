"""A user's linear map as a pytree: its arrays are leaves, and only its program is static."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its arrays and a tensor. Two that compute the same are equal, whichever Python
    objects they came from, and so share compiled code."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    tensor: jax.ShapeDtypeStruct
    results: Any  # the tree structure of what it returns
    digest: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operator:
    """A, from a tensor to one vector of its own type, which holds each leaf of the result in turn.
    For a real tensor, a complex leaf gives its real parts and then its imaginary parts."""

    arrays: tuple[Any, ...]  # all that the function closed over
    traced: Traced = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traced.tensor.shape

    @property
    def dtype(self) -> np.dtype:
        return self.traced.tensor.dtype

    @property
    def leaves(self) -> list[Any]:
        """The shape and type of each leaf of the result."""
        return [var.aval for var in self.traced.jaxpr.outvars]

    @property
    def sizes(self) -> list[int]:
        """The places that each leaf takes in the vector."""
        return [leaf.size * (1 + self.splits(leaf)) for leaf in self.leaves]

    def splits(self, leaf: Any) -> bool:
        """Whether one of the `leaves` counts as two real ones."""
        return leaf.dtype.kind == "c" and self.dtype.kind != "c"

    def forward(self, tensor: Array) -> Any:
        """The user's function."""
        tensor = jnp.asarray(tensor, self.dtype)
        return self.traced.results.unflatten(_evaluated(self.traced.jaxpr, *self.arrays, tensor))

    def __call__(self, tensor: Array) -> Array:
        parts = []
        for leaf in jax.tree.leaves(self.forward(tensor)):
            parts += [leaf.real, leaf.imag] if self.splits(leaf) else [leaf]
        return jnp.concatenate([jnp.ravel(part).astype(self.dtype) for part in parts])

    def adjoint(self, vector: Array) -> Array:
        """Aᴴ. For a linear map this is `jax.linear_transpose`, but takes loops and custom rules."""
        transposed = jax.vjp(self, jnp.zeros(self.shape, self.dtype))[1]
        return transposed(vector.conj())[0].conj()

    def by_leaf(self, vector: Any) -> list[Any]:
        """The parts of a vector that belong to each leaf."""
        ends = np.cumsum(self.sizes).tolist()
        return [vector[end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def spread(self, numbers: Array) -> Array:
        """The vector that has one of the ``numbers`` (L,) in all the places of each leaf."""
        return jnp.concatenate([jnp.full(size, numbers[k]) for k, size in enumerate(self.sizes)])


def operator_of(forward: Callable, tensor: jax.ShapeDtypeStruct) -> Operator:
    """Trace ``forward``, which may be a pytree. Raises whatever it does."""
    try:
        return _operator(forward, tensor, (float, complex))
    except jax.errors.JAXTypeError:  # one of its Python numbers sets a shape
        return _operator(forward, tensor, ())


def _operator(forward: Callable, tensor: jax.ShapeDtypeStruct, numbers: tuple) -> Operator:
    # Tracing hoists the arrays, but would write a scalar into the program.
    tree: Any = jax.tree.structure(forward)
    kinds: Any = jax.Array, np.ndarray, np.generic, *numbers
    leaves = jax.tree.leaves(forward)
    places = [k for k, x in enumerate(leaves) if isinstance(x, kinds) and not np.ndim(x)]

    def function(scalars: list, tensor: Array) -> Any:
        own = dict(zip(places, scalars, strict=True))
        return tree.unflatten([own.get(k, leaf) for k, leaf in enumerate(leaves)])(tensor)

    scalars = [leaves[k] for k in places]
    with jax.default_matmul_precision("highest"):
        closed, results = jax.make_jaxpr(function, return_shape=True)(scalars, tensor)
    if any(map(_hides_arrays, closed.eqns)):
        closed = jax.make_jaxpr(functools.partial(_inlined, closed))(*scalars, tensor)
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )
    with jax.core.eval_context():
        arrays = tuple(map(_placed, (*closed.consts, *scalars)))
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays)
        # The first text lacks constants, and the second what only derivatives see.
        lowered = jax.jit(functools.partial(_evaluated, jaxpr)).lower(*shapes, tensor)
    digest = hashlib.sha256(f"{jaxpr}{lowered.as_text()}".encode()).hexdigest()
    return Operator(arrays, Traced(jaxpr, tensor, jax.tree.structure(results), digest))


def _placed(array: Any) -> Array:
    return array if isinstance(array, jax.Array) else jax.device_put(np.asarray(array))


def _hides_arrays(equation: Any) -> bool:
    """Whether it calls a jitted function that closes over arrays."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return inner is not None and (bool(inner.consts) or any(map(_hides_arrays, inner.eqns)))


def _inlined(closed: Any, *arguments: Any) -> list[Any]:
    """A traced function's results, with the bodies of those calls in their place."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: list) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for each in jaxpr.eqns:
        if _hides_arrays(each):
            results = _inlined(each.params["jaxpr"], *read(each.invars))
        else:
            needed = [*dict.fromkeys(x for x in each.invars if not isinstance(x, Literal))]
            alone = jaxpr.replace(constvars=[], invars=needed, outvars=each.outvars, eqns=[each])
            results = _evaluated(alone, *read(needed))
        known.update(zip(each.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _evaluated(jaxpr: Any, *arguments: Any) -> list[Array]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))(*arguments)
