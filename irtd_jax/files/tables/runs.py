"""A table's rows, told apart into runs by one of its columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from irtd_jax.files.cells.table import TIME_NAME, Column, Table, listing
from irtd_jax.files.tables.modes import Mode, refuse_blanks, row_mode
from irtd_jax.files.tables.roles import Roles, axis_across

_TIME_WORD = re.compile(rf"(\b|_)({TIME_NAME.pattern}|(rt|scan)(\b|_))", re.I)


def runs_in(
    table: Table, roles: Roles, modes: Sequence[Mode], values: np.ndarray, name: str | None
) -> tuple[str, dict[str, pd.DataFrame], str]:
    """The title of the column that labels the runs, which may have a ``name``; each run's
    ``values``, in the order of any other key; and a note that says so."""
    column = table.named([name])[0] if name else _labelling(table, modes)
    refuse_blanks(table, [column])
    steps = [mode for mode in modes if not mode.key or column not in mode.key.columns]
    if len(steps) > 1:
        raise ValueError(
            f"its rows have {len(steps)} keys besides {column.title!r}, and a run has one: name "
            "that of the runs and that of their steps with --keys"
        )
    kept = [own for own in roles.values if own is not column]
    step = steps[0] if steps and steps[0].key else _clock_among(kept, column, table)
    kept = [own for own in kept if not (step and step.key and own in step.key.columns)]
    across = axis_across(kept, "variable").labels if table.header else None
    frame = pd.DataFrame(values[:, [own in kept for own in roles.values]], columns=across)
    frame, by = frame.rename_axis(columns="variable"), "in the file's order"
    if step:
        frame.index = pd.Index(np.array(step.axis.labels, object)[step.index], name=step.axis.name)
        by = f"by {step.axis.name!r}"
    order = np.argsort(step.index, kind="stable") if step else np.arange(table.rows)
    groups = frame.iloc[order].groupby(column.levels[order])
    runs = {column.labels[n]: run if step else run.reset_index(drop=True) for n, run in groups}
    note = (
        f"read {listing(kept)} (--value) in a run for each {column.title!r} (--samples), with "
        f"its rows {by}"
    )
    return column.title, runs, note


def _labelling(table: Table, modes: Sequence[Mode]) -> Column:
    """A key that is no time, or else a column whose labels stand in blocks. Text and identifiers
    go before other numbers."""
    keys = [mode.key.first for mode in modes if mode.key and not mode.key.clock]
    keys = [column for column in keys if not _TIME_WORD.search(column.name)]
    blocks = [c for c in table.columns if (c.whole or not c.numeric) and _rises(c.levels)]
    for columns in (keys, blocks):
        if found := [column for column in columns if column.repeats and column.distinct > 1]:
            return min(found, key=lambda column: column.numeric and not column.identifier)
    raise ValueError(
        "no column tells its rows apart into runs: name one with --samples, or give a folder with "
        "a file for each run"
    )


def _clock_among(columns: Sequence[Column], runs: Column, table: Table) -> Mode | None:
    """The rows by a column that passed for a value, as it never repeats, but is each run's time."""
    order = np.argsort(runs.levels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(runs.levels[order])) + 1)
    for column in columns if table.options.value is None else ():
        numbers = column.label_numbers[column.levels]
        named = _TIME_WORD.search(column.name) or column.counts_rows
        if named and all(_rises(numbers[part]) for part in parts):
            return row_mode(table, column)
    return None


def _rises(numbers: np.ndarray) -> bool:
    return bool((np.diff(numbers) >= 0).all())
