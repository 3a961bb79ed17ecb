"""The paper's experiments. `python -m benchmarks.paper` prints them all."""

from benchmarks.paper.conditioning import Growth, growth
from benchmarks.paper.tables import EXPERIMENTS, Table, table, trajectory

__all__ = ["EXPERIMENTS", "Growth", "Table", "growth", "table", "trajectory"]
