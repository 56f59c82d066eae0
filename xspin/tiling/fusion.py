"""Fewer tasks for a scheduler, which spends a millisecond or two on each."""

from __future__ import annotations

from collections import Counter
from typing import Any

import dask
import dask.array
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task


def fused(graph: HighLevelGraph, keys: list[Any]) -> dict[Any, Any]:
    """The tasks behind ``keys``, with each chain of them as one.

    Dask gives a chain a new key and leaves an alias under the old one. Those would be
    over a quarter of all tasks.
    """
    with dask.config.set({"optimization.fuse.active": True}):
        tasks = dict(dask.array.optimize(graph, keys))
    uses = Counter(keys)
    uses.update(key for task in tasks.values() for key in task.dependencies)
    for key, task in list(tasks.items()):
        alone = isinstance(task, Alias) and uses[task.target] == 1
        if alone and type(tasks.get(task.target)) is Task:
            tasks[key] = tasks.pop(task.target).substitute({}, key=key)
    return tasks
