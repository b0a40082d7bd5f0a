"""The table in a Parquet file, or in a folder of its parts."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from irtd_jax.files import kinds
from irtd_jax.files.converting import table_source
from irtd_jax.files.parquet import patching
from irtd_jax.files.parquet.cells import typed_grid
from irtd_jax.files.parquet.parts import joined, load_parts
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import Document, Options
from irtd_jax.files.tables.edits import Edits


def read_parquet(path: Path, options: Options) -> Document:
    """The table in one file. Its copy keeps every column's type, and the metadata."""
    return _read([path], None, options)


def read_parts(paths: Sequence[Path], folder: Path | None, options: Options) -> Document:
    """The table that these files make. Its copy is a folder like theirs, or one file."""
    source = _read(paths, folder, options)
    source.parts, source.in_parts = [(path, source) for path in paths], True
    source.notes.insert(0, f"read {len(paths)} files as the parts of one table")
    return source


def _read(paths: Sequence[Path], folder: Path | None, options: Options) -> Document:
    allowed = ("layout", "value", "keys", "index_base", "row_labels", "dates")
    options.allow_only(kinds.PARQUET, *allowed)
    parts = load_parts(paths, folder, exact=options.filling is not None)
    table = joined(parts)
    if not table.num_rows:
        raise ValueError("it has no rows of data: check the export")
    columns = [column.combine_chunks() for column in table.columns]
    grid = typed_grid(table.column_names, columns, options)

    def patch(target: Path, edits: Edits) -> Iterable[Pair]:
        completed = patching.completed(table.schema, columns, edits)
        if target.is_dir():
            return patching.write_parts(target, completed, parts, edits)
        return patching.write_file(target, completed, table, parts[0], edits)

    def losses(target: Path) -> list[str]:
        stale = [*folder.glob("_metadata"), *folder.rglob(".*.parquet.crc")] if folder else []
        lost = [f"the summary or checksums of its parts, such as {p.name}" for p in stale[:1]]
        return lost + parts[0].losses()

    def is_own(target: Path) -> bool:
        return target.is_dir() or kinds.named_kind(target) in (kinds.PARQUET, None)

    return table_source(grid, is_own, patch, patch_losses=losses)
