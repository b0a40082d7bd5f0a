"""Writing a table as a new Parquet file."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from irtd_jax.files.cells.new_table import NewTable
from irtd_jax.files.read_back import Pair


def create_parquet(path: Path, table: NewTable) -> list[Pair]:
    """Write the columns under their names. Parquet has no place for units or remarks."""
    columns = [table.typed(number) for number in range(len(table.columns))]
    names = table.header[0] if table.header else [f"column {n + 1}" for n in range(len(columns))]
    pq.write_table(pa.Table.from_arrays(columns, names), path)
    with pq.ParquetFile(path) as file:
        written = file.read().columns
    return [Pair(f"column {n!r}", *both) for n, *both in zip(names, columns, written, strict=True)]
