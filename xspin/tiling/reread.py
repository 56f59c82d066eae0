"""The same array from tasks of its own, so that a second pass reads it again.

``dask.graph_manipulation.clone`` is meant for this, but leaves the references inside
``Task`` objects behind, which breaks any array that was sliced or rechunked.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import dask.array
from dask.base import clone_key
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from xspin.tiling.graph import Lazy

_PLAIN = Alias, DataNode, List, Task
_ROOT = "start-reading"


class _Stateful(Exception):
    """A task, such as the barrier of a shuffle, that only works under its own key."""


def reread(array: Lazy, seed: str, one_root: bool = False) -> Lazy:
    """Copy the graph under new keys; what cannot be copied, or is data, is shared.

    With ``one_root``, the tasks that need nothing but data all wait for one task.
    """
    graph = array.dask
    held = {name for name, layer in graph.layers.items() if _is_data(layer)}
    if array.name in held:
        return array
    renamed = functools.cache(lambda name: clone_key(name, seed))

    def rename(key: Any) -> Any:
        return (renamed(key[0]), *key[1:]) if isinstance(key, tuple) else renamed(key)

    layers: dict[str, Any] = {name: graph.layers[name] for name in held}
    dependencies: dict[str, set[str]] = {name: set() for name in held}
    outputs = {name: layer.get_output_keys() for name, layer in graph.layers.items()}
    for name, layer in graph.layers.items():
        if name in held:
            continue
        inputs = graph.dependencies[name]
        keys = set(outputs[name]).union(*(outputs[other] for other in inputs - held))
        dependencies[renamed(name)] = set(map(renamed, inputs - held)) | inputs & held
        root = _ROOT if one_root and inputs <= held else None
        if root:
            layers[root], dependencies[root] = {root: Task(root, bool)}, set()
            dependencies[renamed(name)].add(root)
        if isinstance(layer, Blockwise):
            layers[renamed(name)] = layer.clone(keys, seed, root)[0]
            continue
        keys.update(layer)
        try:
            layers[renamed(name)] = {
                rename(key): _after(root, _copy(task, rename(key), keys, rename))
                for key, task in layer.items()
            }
        except _Stateful:
            return array
    copy = HighLevelGraph(layers, dependencies)
    return dask.array.Array(copy, renamed(array.name), array.chunks, meta=array._meta)


def _is_data(layer: Mapping[Any, Any]) -> bool:
    """Whether a layer only holds things: blocks, futures of blocks, or an open file."""
    if isinstance(layer, Blockwise):
        return False
    items = (t.value if isinstance(t, DataNode) else t for t in layer.values())
    return all(isinstance(item, TaskRef) or hasattr(item, "shape") for item in items)


def _copy(task: Any, key: Any, keys: set[Any], rename: Callable[[Any], Any]) -> Any:
    if type(task) in _PLAIN:
        references = {other: rename(other) for other in task.dependencies & keys}
        return task.substitute(references, key=key)
    if isinstance(task, Task):
        raise _Stateful
    if type(task) is list:
        return [_copy(part, None, keys, rename) for part in task]
    if _is_call(task):
        return task[0], *(_copy(part, None, keys, rename) for part in task[1:])
    if type(task) is dict:
        return {name: _copy(part, None, keys, rename) for name, part in task.items()}
    try:
        return rename(task) if isinstance(task, str | tuple) and task in keys else task
    except TypeError:  # a tuple that cannot be hashed is no key
        return task


def _is_call(task: Any) -> bool:
    return type(task) is tuple and bool(task) and callable(task[0])


def _after(root: str | None, task: Any) -> Any:
    if root is None:
        return task
    if type(task) in _PLAIN:
        return Task(task.key, _first, task, TaskRef(root))
    return _first, task, root


def _first(result: Any, _: object) -> Any:
    return result
