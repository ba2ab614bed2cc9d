"""The one reader for CSV and xlsx input: `grid` finds the cells, the other modules what they mean."""

from compartml.support.tables.arrays import read_array
from compartml.support.tables.series import read_series
from compartml.support.tables.table import Table, read_table

__all__ = ["Table", "read_array", "read_series", "read_table"]
