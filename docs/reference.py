"""MkDocs' hooks: in reference.md an entry for every public name, and docstrings as Markdown."""

import inspect
import re
from collections.abc import Iterator

import griffe

MARK = "<!-- The entries are generated here. -->"


def on_page_markdown(markdown: str, **_: object) -> str:
    """Put mkdocstrings' directives in place of the mark."""
    return markdown.replace(MARK, "\n\n".join(_sections())) if MARK in markdown else markdown


def on_page_content(html: str, **_: object) -> str:
    """Drop the backslash that a plain page needs before a bar in a table's code."""
    return re.sub(r"(?s)<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)


def _sections() -> Iterator[str]:
    import irtd_jax
    from irtd_jax.filling import Imputation

    public = {name: getattr(irtd_jax, name) for name in (*irtd_jax.__all__, "Imputer")}
    modules = {name: item for name, item in public.items() if inspect.ismodule(item)}
    classes = {name: item for name, item in public.items() if inspect.isclass(item)}
    functions = {name: public[name] for name in public if name not in {*modules, *classes}}
    for title, items in ("Functions", functions), ("Classes", classes | {"Imputation": Imputation}):
        yield f"## {title}"
        yield from (_entry(name, item) for name, item in items.items())
    for title, module in modules.items():
        yield f"## {title}\n\n{inspect.getdoc(module)}"
        own = [
            n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        names = getattr(module, "__all__", [name for name in own if not name.startswith("_")])
        yield from (_entry(f"{title}.{name}", getattr(module, name)) for name in names)


def _entry(name: str, item: type) -> str:
    options = f"heading: {name}, toc_label: {name}"
    if name in ("Auto", "Paper"):  # whose other methods are for the solver to call
        makers = [key for key, member in vars(item).items() if isinstance(member, classmethod)]
        options += f", members: {makers}"
    return f"::: {item.__module__}.{item.__qualname__}\n    options: {{{options}}}"


class AsMarkdown(griffe.Extension):
    """Markdown would take a doctest for a quotation, and subscripts such as A[i][j] for a link."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        def changed(found: re.Match[str]) -> str:
            if found[0].startswith(">>>"):
                return f"```pycon\n{found[0]}\n```"
            return "]&#91;" if found[0] == "][" else found[0]

        if obj.docstring:
            pattern = r"(?m)^>>> .*(\n.+)*|`+[^`]+`+|\]\["
            obj.docstring.value = re.sub(pattern, changed, obj.docstring.value)
