"""A table's rows, told apart into runs by one of its columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from irtd_jax.files.cells.table import TIME_NAME, Column, Table, listing
from irtd_jax.files.tables.modes import Mode, refuse_blanks
from irtd_jax.files.tables.roles import Roles, axis_across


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
    values = values[:, [own is not column for own in roles.values]]
    across = axis_across(kept, "variable").labels if table.header else None
    frame = pd.DataFrame(values, columns=across).rename_axis(columns="variable")
    order, by = np.arange(table.rows), "in the file's order"
    if steps and (labels := steps[0].axis.labels):
        frame.index = pd.Index(np.array(labels, object)[steps[0].index], name=steps[0].axis.name)
        order, by = np.argsort(steps[0].index, kind="stable"), f"by {steps[0].axis.name!r}"
    groups = dict(iter(frame.iloc[order].groupby(column.levels[order])))
    if frame.index.name is None:
        groups = {level: run.reset_index(drop=True) for level, run in groups.items()}
    note = (
        f"read {listing(kept)} (--value) in a run for each {column.title!r} (--samples), with "
        f"its rows {by}"
    )
    return column.title, {column.labels[level]: run for level, run in groups.items()}, note


def _labelling(table: Table, modes: Sequence[Mode]) -> Column:
    """The first key that is no time, or else the first column whose labels stand in blocks."""
    keys = [mode.key.first for mode in modes if mode.key and not mode.key.clock]
    keys = [column for column in keys if not TIME_NAME.match(column.name)]
    blocks = [
        column
        for column in table.columns
        if (column.whole or not column.numeric) and (np.diff(column.levels) >= 0).all()
    ]
    for column in (*keys, *blocks):
        if column.repeats and column.distinct > 1:
            return column
    raise ValueError(
        "no column tells its rows apart into runs: name one with --samples, or give a folder with "
        "a file for each run"
    )
