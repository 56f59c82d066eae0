"""The same array from tasks of its own, so that a second pass reads it again.

``dask.graph_manipulation.bind`` is meant for this, but it has one gate for all blocks,
and leaves the references inside ``Task`` objects behind, which breaks any array that
was sliced or rechunked.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import dask.array
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from xspin.tiling.fusion import fused
from xspin.tiling.graph import DaskArray, Index, key_for

_PLAIN = Alias, DataNode, List, Task
"""Other tasks, such as the barrier of a shuffle, work only under their own keys."""


def reread(array: DaskArray, label: str, gates: DaskArray | None = None) -> DaskArray:
    """Copy the graph under new keys; data, and what cannot be copied, are shared.

    Nothing is read for a block before its block of ``gates`` is there, unless
    another slice needs it too.
    """
    sources: list[Any] = [] if gates is None else [gates]
    name = f"{label}-{tokenize(array.name, [one.name for one in sources])}"
    tasks = _Copy(array, name, None if gates is None else (gates.name, gates.numblocks))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=sources)
    return dask.array.Array(graph, name, array.chunks, meta=array._meta)


class _Copy(Mapping[Any, Any]):
    """The tasks, which are made when a scheduler first asks for one."""

    def __init__(
        self, array: DaskArray, name: str, gates: tuple[str, Index] | None
    ) -> None:
        self._array, self._name, self._gates = array, name, gates

    def __getitem__(self, key: Any) -> Any:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    @functools.cached_property
    def _tasks(self) -> dict[Any, Any]:
        blocks = list(flatten(self._array.__dask_keys__()))
        # Fused, most readings are a single task.
        old = fused(self._array.dask, blocks)
        names = {key: (self._name, *key[1:]) for key in blocks}
        if any(type(task) not in _PLAIN for task in old.values()):
            return {**old, **{new: Alias(new, key) for key, new in names.items()}}
        copied = [key for key, task in old.items() if type(task) is not DataNode]
        inner = f"part-{self._name}"
        renamed = {key: names.get(key, (inner, key)) for key in copied}
        gates = self._gates_behind(blocks, old)
        tasks = {key: task for key, task in old.items() if key not in renamed}
        for key, new in (names | renamed).items():
            task = old[key] if key in renamed else Alias(new, key)
            needs: Any = {
                one: renamed[one] for one in task.dependencies if one in renamed
            }
            task = task.substitute(needs, key=new)
            if not needs and gates.get(key):
                task = Task(new, _first, task, TaskRef(gates[key]))
            tasks[new] = task
        return tasks

    def _gates_behind(
        self, blocks: list[Any], tasks: Mapping[Any, Any]
    ) -> dict[Any, Any]:
        """The first gate of the blocks that need each task; None for several slices."""
        found: dict[Any, Any] = {}
        if self._gates is None:
            return found
        for block in blocks:
            gate, todo = key_for(*self._gates, block[1:]), [block]
            while todo:
                key = todo.pop()
                if key not in found:
                    found[key] = gate
                elif found[key] and found[key][:-2] != gate[:-2]:
                    found[key] = None
                else:
                    continue
                todo.extend(tasks[key].dependencies if key in tasks else ())
        return found


def _first(result: Any, _: object) -> Any:
    return result
