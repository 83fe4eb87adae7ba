"""covey from Python: training, trained policies and the clients of its services. docs/python.md is the manual."""

from covey._actor import Actor
from covey._connection import Access, CoveyError, RunOver
from covey._policy import Policy, load
from covey._run import Run
from covey._spaces import Box, Discrete
from covey._stream import ActionStream
from covey._table import Batch, Table
from covey._train import train
from covey._writer import Writer

__all__ = [
    "Access",
    "ActionStream",
    "Actor",
    "Batch",
    "Box",
    "CoveyError",
    "Discrete",
    "Policy",
    "Run",
    "RunOver",
    "Table",
    "Writer",
    "load",
    "train",
]
