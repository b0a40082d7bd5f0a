"""Every name in the API reference is documented and typed."""

import dataclasses
import inspect
import re
import runpy
import typing
from pathlib import Path

import pytest

from irtd_jax.files import reading
from irtd_jax.files.source import Options

REFERENCE = runpy.run_path(str(Path(__file__).parent.parent / "docs" / "reference.py"))
ENTRIES = list(REFERENCE["public_names"]())


def holds_any(annotation):
    parts = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    return annotation is typing.Any or any(map(holds_any, parts))


def faults(item, shown_elsewhere=False):
    """What a function's or a class's docstring and signature lack."""
    text = item.__doc__ or ""
    prose = text.partition(">>>")[0]
    if not prose.strip() or prose.startswith(f"{item.__name__}("):  # a dataclass's default
        yield "no docstring"
    if ">>>" not in text and not shown_elsewhere:
        yield "no example"
    if inspect.isclass(item):
        if hasattr(item, "_fields"):  # a NamedTuple
            item = item.__new__
        elif "__init__" in vars(item):
            item = item.__init__
        else:
            return
    signature = inspect.signature(item)
    for name, parameter in signature.parameters.items():
        if name == "self" or name.startswith("_"):
            continue
        if not re.search(rf"`{name}`|\b{name}:", prose):
            yield f"no mention of {name}"
        if parameter.annotation is parameter.empty or holds_any(parameter.annotation):
            yield f"no type for {name}"
    if holds_any(signature.return_annotation):
        yield "no type for the result"


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_a_public_name_has_a_docstring_an_example_its_arguments_and_types(entry):
    item = entry.item
    is_warning = entry.section == "cautions" and entry.name != "IRTDWarning"  # which has theirs
    found = list(faults(item, shown_elsewhere=is_warning))
    for name in entry.members:
        member = getattr(item, name)
        member = getattr(member, "fget", None) or getattr(member, "func", member)
        in_class_example = re.search(rf"(?m)>>> .*\.{name}\b", item.__doc__)
        found += [f"{name}: {fault}" for fault in faults(member, in_class_example)]
    assert not found


def test_each_fault_is_noticed():
    def bare(data: list[typing.Any] | None) -> typing.Any: ...

    assert len(list(faults(bare))) == 5


def test_the_types_of_read_s_options_are_complete():
    options = {field.name for field in dataclasses.fields(Options)} - {"filling"}
    assert set(typing.get_type_hints(reading._ReadOptions)) == options
