"""Reading tables as people save them, and writing CSV. Nothing here imports JAX."""

from jgp.cli.tables.reading import read_table
from jgp.cli.tables.table import Table
from jgp.cli.tables.writing import write_table

__all__ = ["Table", "read_table", "write_table"]
