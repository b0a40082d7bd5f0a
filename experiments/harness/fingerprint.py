"""A hash of a call: its arguments, its settings and the project source that it can reach."""

import ast
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
# These only refuse bad input.
_NOT_FOLLOWED = ("irtd_jax.inputs.data", "irtd_jax.baselines.checks")


def fingerprint(value: Any) -> str:
    """A hex digest of nested partials, functions, arrays, containers and values with a repr."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part if isinstance(part, bytes) else part.encode())
        digest.update(b"\0")
    return digest.hexdigest()[:32]


def _parts(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, functools.partial):
        yield from _parts((value.func, value.args, sorted(value.keywords.items())))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype} {value.shape}", value.tobytes())
    elif hasattr(value, "__qualname__"):  # a function or a class
        yield from (value.__module__, value.__qualname__, source_hash(value.__module__, ROOT))
    elif hasattr(value, "__dict__"):
        yield from _parts((type(value), sorted(vars(value).items())))
    else:
        yield repr(value)


@functools.cache
def source_hash(module: str, root: Path) -> str:
    """A hash of ``module`` and of all that it imports from under ``root``, however indirectly."""
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if (file := _file(name, root)) and name not in sources:
            sources[name] = file.read_bytes()
            pending += () if name in _NOT_FOLLOWED else _imports(ast.parse(sources[name]), root)
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


def _file(module: str, root: Path) -> Path | None:
    base = root.joinpath(*module.split("."))
    return next(filter(Path.is_file, (base / "__init__.py", base.with_suffix(".py"))), None)


def _imports(node: ast.AST, root: Path) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and node.module:
        for name in (f"{node.module}.{alias.name}" for alias in node.names):
            yield name
            # Naming a module of the top package does not reach all that the package exports.
            if node.module != "irtd_jax" or not _file(name, root):
                yield node.module
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, root)
