"""The same array from tasks of its own, so that a second pass reads it again.

``dask.graph_manipulation.clone`` is meant for this, but leaves the references inside
``Task`` objects behind, which breaks any array that was sliced or rechunked.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import dask.array
from dask.base import clone_key
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task

from xspin.tiling.graph import Lazy

_PLAIN = Alias, DataNode, List, Task


class _Stateful(Exception):
    """A task, such as the barrier of a shuffle, that only works under its own key."""


def reread(array: Lazy, seed: str) -> Lazy:
    """Copy the graph under new keys; one that cannot be copied is shared."""
    graph = array.dask
    renamed = functools.cache(lambda name: clone_key(name, seed))

    def rename(key: Any) -> Any:
        return (renamed(key[0]), *key[1:]) if isinstance(key, tuple) else renamed(key)

    outputs = {name: layer.get_output_keys() for name, layer in graph.layers.items()}
    layers: dict[str, Any] = {}
    dependencies = {}
    for name, layer in graph.layers.items():
        inputs = graph.dependencies[name]
        keys = set(outputs[name]).union(*(outputs[other] for other in inputs))
        dependencies[renamed(name)] = set(map(renamed, inputs))
        if isinstance(layer, Blockwise):
            layers[renamed(name)] = layer.clone(keys, seed)[0]
            continue
        keys.update(layer)
        try:
            layers[renamed(name)] = {
                rename(key): _copy(task, rename(key), keys, rename)
                for key, task in layer.items()
            }
        except _Stateful:
            return array
    copy = HighLevelGraph(layers, dependencies)
    return dask.array.Array(copy, renamed(array.name), array.chunks, meta=array._meta)


def _copy(task: Any, key: Any, keys: set[Any], rename: Callable[[Any], Any]) -> Any:
    if type(task) in _PLAIN:
        references = {other: rename(other) for other in task.dependencies & keys}
        return task.substitute(references, key=key)
    if isinstance(task, Task):
        raise _Stateful
    if type(task) is list:
        return [_copy(part, None, keys, rename) for part in task]
    if type(task) is tuple and task and callable(task[0]):
        return task[0], *(_copy(part, None, keys, rename) for part in task[1:])
    if type(task) is dict:
        return {name: _copy(part, None, keys, rename) for name, part in task.items()}
    try:
        return rename(task) if isinstance(task, str | tuple) and task in keys else task
    except TypeError:  # a tuple that cannot be hashed is no key
        return task
