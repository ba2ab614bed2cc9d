"""Writing a table that comes in pieces."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

from compartml.render.data import write_csv
from compartml.support.extras import require
from compartml.support.files import replacing

Tables = Iterator[Mapping[str, Any]]


def write_tables(tables: Tables, path: Path) -> None:
    """In the format that the suffix names; CSV if it names none."""
    suffix = path.suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".parquet":
            _write_parquet(tables, scratch)
        else:
            with scratch.open("w", encoding="utf-8", newline="") as stream:
                stream_csv(tables, stream, "\t" if suffix == ".tsv" else ",")


def stream_csv(tables: Tables, stream: TextIO, delimiter: str = ",") -> None:
    for place, table in enumerate(tables):
        write_csv(table, stream, header=not place, delimiter=delimiter)


def _write_parquet(tables: Tables, path: Path) -> None:
    arrow, parquet = (require(name, "parquet", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    first = arrow.table(dict(next(tables)))
    with parquet.ParquetWriter(path, first.schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(arrow.table(dict(table)))
