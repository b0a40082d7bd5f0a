"""MkDocs' hooks: in reference.md an entry for every public name, and docstrings as Markdown."""

import functools
import importlib
import inspect
import itertools
import re
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import NamedTuple

import griffe

MARK = "<!-- The entries are generated here. -->"
# An index after a symbol of one character, as in A_n or X_(n), and not in a name such as t_max.
SUBSCRIPT = r"(?<![A-Za-z_]{2})_(?P<index>[A-Za-z0-9]{1,2}(?![A-Za-z0-9_])|\*|\(.+?\)|\{.+?\})"
MODULES = ["priors", "penalties", "baselines", "cautions", "plotting", "tucker"]
MODULES += [f"updates.{name}" for name in ("surrogate", "core", "factor_rows", "mfista", "pruning")]
# These classes' other methods are for the solver, or for JAX, to call.
FOR_USERS = {
    "Auto": [],
    "CP": [],
    "Constraint": ["project"],
    "Paper": ["for_pictures"],
    "Likelihood": ["log_prob", "mean", "allows", "learn", "quantile", "deviance", "derivatives"],
}


class Entry(NamedTuple):
    """A public function or class."""

    section: str
    name: str
    item: Callable

    @property
    def members(self) -> list[str]:
        """A class's public methods and properties, without those that override a public base's."""
        kinds = FunctionType, classmethod, property, functools.cached_property
        bases = inspect.getmro(self.item)[1:] if inspect.isclass(self.item) else ()
        ours = [base for base in bases if base.__module__.startswith("irtd_jax")]
        own = [name for name, member in vars(self.item).items() if isinstance(member, kinds)]
        own = [name for name in own if not any(hasattr(base, name) for base in ours)]
        return FOR_USERS.get(self.name, [n for n in own if not n.startswith(("_", "tree_"))])


def on_page_markdown(markdown: str, **_: object) -> str:
    """Put mkdocstrings' directives in place of the mark."""
    return markdown.replace(MARK, "\n\n".join(_sections())) if MARK in markdown else markdown


def on_page_content(html: str, **_: object) -> str:
    """Typeset what a plain page must spell out: subscripts, and a bar in a table's code."""

    def lowered(found: re.Match[str]) -> str:
        return f"<sub>{found['index'].strip('{}')}</sub>" if found["index"] else found[0]

    html = re.sub(r"(?s)<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
    return re.sub(rf"(?s)<code.*?</code>|<[^>]*>|{SUBSCRIPT}", lowered, html)


def public_names() -> Iterator[Entry]:
    """Everything that the reference shows, in order. A test checks the same names' docstrings."""
    import irtd_jax
    from irtd_jax.filling import Imputation
    from irtd_jax.surveying import Survey

    public = {
        name: getattr(irtd_jax, name) for name in (*irtd_jax.__all__, "Imputer", "TensorRegressor")
    }
    public |= {"Imputation": Imputation, "Survey": Survey}
    for title, kind in ("Functions", inspect.isfunction), ("Classes", inspect.isclass):
        yield from (Entry(title, name, item) for name, item in public.items() if kind(item))
    for title in MODULES:
        module = importlib.import_module(f"irtd_jax.{title}")
        own = [
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            item = getattr(module, name)
            if callable(item) and name[0] != "_" and name not in {*public, "warn"}:
                yield Entry(title, name, item)


def _sections() -> Iterator[str]:
    for title, entries in itertools.groupby(public_names(), lambda entry: entry.section):
        yield f"## {title}"
        if title in MODULES:
            yield importlib.import_module(f"irtd_jax.{title}").__doc__
        for entry in entries:
            options = f"heading: {entry.name}, toc_label: {entry.name}, members: {entry.members}"
            if entry.name in (
                "Fit",
                "Imputation",
                "Parafac2Fit",
                "Survey",
            ):  # results, which users do not construct
                options += ", merge_init_into_class: false"
            yield f"::: {entry.item.__module__}.{entry.item.__name__}\n    options: {{{options}}}"


class AsMarkdown(griffe.Extension):
    """Markdown would take a doctest for a quotation, A[i][j] for a link, ×_n for italics."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        def changed(found: re.Match[str]) -> str:
            if found[0].startswith(">>>"):
                return f"```pycon\n{found[0]}\n```"
            return {"][": "]&#91;", "_": r"\_"}.get(found[0], found[0])

        if obj.docstring:
            pattern = r"(?m)^>>> .*(\n.+)*|`+[^`]+`+|\]\[|(?<=[×⊗‖])_"
            obj.docstring.value = re.sub(pattern, changed, obj.docstring.value)
