"""The client of covey, a training service for reinforcement learning. docs/python.md is its manual."""

from covey._actor import Actor
from covey._connection import Access, CoveyError, RunOver
from covey._spaces import Box, Discrete
from covey._stream import ActionStream
from covey._table import Batch, Table
from covey._writer import Writer

__all__ = ["Access", "ActionStream", "Actor", "Batch", "Box", "CoveyError", "Discrete", "RunOver", "Table", "Writer"]
