"""The only module that handles Dask's graphs, for three things that Dask cannot do.

**Reading the input again.** A reduction followed by a second pass over the same Dask
array keeps all of its chunks in memory until the reduction ends. ``reread`` gives the
second pass its own copy of the tasks that read the input, and makes them wait for the
first pass. ``dask.graph_manipulation.bind`` is meant for this, but it fails with
"Missing dependency" on an array that was sliced or rechunked. For slices of 0.3 GB and
2.1 GB, ``classify`` peaks at 370 MB and 450 MB with the copy, and at 530 MB and 2520 MB
without it. If the input's own graph makes memory grow in spite of the copy, a
``MemoryWarning`` says so.

**Rearranging a very large array.** Dask builds all the tasks of a ``rechunk`` when it
is called, and one call of a verb needs several. ``postponed`` calls Dask's function
only when a scheduler asks for the tasks. For a year of global scenes in chunks of
3000×3000, ``classify`` then returns in 0.2 s instead of 110 s, with a graph of 0.3 MB
instead of 120 MB.

**Reaching the blocks of a window.** ``map_runs`` lets one task depend directly on the
blocks of several consecutive slices. ``map_overlap`` makes a copy of a block for every
slice whose window holds it, and a cluster then sends each copy to a worker. On two
workers, ``fill(along=...)`` of 20 slices of 2048×2048 takes 32 s and 350 MB for each
worker with ``map_runs``, and 48 s and 1490 MB with ``map_overlap``.

``benchmarks/graphs.py`` measures all three.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import dask
import dask.array
from dask.base import tokenize
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from dask.utils import format_bytes, key_split

from xspin.exceptions import MemoryWarning
from xspin.warn import warn

if TYPE_CHECKING:
    from xspin.tiling.arrays import Chunks, DaskArray, Index

Key = Any
Tasks = dict[Key, Any]
Order = Literal["any", "together", "slices", "rows"]

HELD_BYTES = 2**28
"""If more than this may pile up in memory, the user is warned."""

_MANY_BLOCKS = 1000
"""For fewer blocks, Dask builds a step's tasks in a few hundredths of a second."""


def reread(
    array: DaskArray,
    label: str,
    after: DaskArray | None = None,
    order: Order = "any",
    group: str = "",
) -> DaskArray:
    """The same array from tasks of its own, so that a further pass reads it again.

    Parameters
    ----------
    array
        An array whose last two axes are y and x.
    label
        The start of the new tasks' names.
    after
        No block is read before the matching block of this array has been computed.
        Blocks are matched as in broadcasting.
    order
        With ``"together"`` all blocks follow from one task, as suits a reduction;
        Dask takes 1 GB to order a thousand blocks that follow from none. With
        ``"slices"`` the scheduler is led to finish a slice before it starts the
        next. With ``"rows"`` it also takes the rows of blocks from the top, so that
        few halos wait for their neighbours.
    group
        Arrays of one group, such as the data and their mask, are read in step.
    """
    if order == "rows":
        _warn_of_shared_reads(array)
    if _has_foreign_tasks(array):
        _warn(array.nbytes, "it comes from a peer-to-peer rechunk or shuffle")
        return array
    awaited = None if after is None else (after.name, after.numblocks)
    signals = _Signals(
        f"wait-{tokenize(group or array.name, awaited, order)}", awaited, order
    )
    name = f"{label}-{tokenize(array.name, signals.name)}"
    build = partial(_copy_tasks, array, name, signals)
    dependencies = [] if after is None else [after]
    return _array_on_demand(name, build, array.chunks, array, dependencies)


def rechunk(array: DaskArray, chunks: Chunks) -> DaskArray:
    """``array.rechunk(chunks)``, which is postponed if there are very many blocks."""
    if array.chunks == chunks:
        return array
    return postponed("rechunk", partial(_rechunk, chunks), array, chunks)


def postponed(
    label: str,
    step: Callable[[DaskArray], DaskArray],
    array: DaskArray,
    chunks: Chunks,
) -> DaskArray:
    """``step(array)``, which rearranges the blocks and gives these ``chunks``.

    If there are many blocks, the step is called only when its tasks are needed.
    """
    if max(array.npartitions, math.prod(map(len, chunks))) < _MANY_BLOCKS:
        return step(array)
    name = f"{label}-{tokenize(step, array.name)}"
    build = partial(_tasks_of_step, step, array, name)
    return _array_on_demand(name, build, chunks, array, [array])


def map_runs(
    label: str,
    function: Callable[..., Any],
    array: DaskArray,
    runs: Sequence[range],
    others: Sequence[DaskArray],
    chunks: Chunks,
    meta: Any,
) -> DaskArray:
    """Map ``function(block_id, run, *others)``, where ``run`` lists several blocks.

    For the ``n``-th place on the axis before y, those are the blocks ``runs[n]`` of
    ``array``. Other axes, and the blocks of ``others``, are matched as in broadcasting.
    """
    name = f"{label}-{tokenize(function, [one.name for one in (array, *others)], runs)}"
    sources = [(one.name, one.numblocks) for one in (array, *others)]
    build = partial(_run_tasks, name, function, sources, runs, chunks)
    return _array_on_demand(name, build, chunks, meta, [array, *others])


def fused(graph: HighLevelGraph, keys: list[Key]) -> Tasks:
    """The tasks behind ``keys``, with each chain of tasks merged into one.

    Dask gives a merged chain a new key, and leaves an alias under the old one. The
    aliases are removed here, since a scheduler spends 1 to 2 ms on each task.
    """
    with dask.config.set({"optimization.fuse.active": True}):
        tasks = dict(dask.array.optimize(graph, keys))
    uses = Counter(keys)
    uses.update(key for task in tasks.values() for key in task.dependencies)
    for key, task in list(tasks.items()):
        is_only_use = isinstance(task, Alias) and uses[task.target] == 1
        if is_only_use and type(tasks.get(task.target)) is Task:
            tasks[key] = tasks.pop(task.target).substitute({}, key=key)
    return tasks


class _TasksOnDemand(Mapping[Key, Any]):
    """A layer whose tasks are built when a scheduler first asks for one."""

    def __init__(self, build: Callable[[], Tasks]) -> None:
        self._build = build

    @functools.cached_property
    def _tasks(self) -> Tasks:
        return self._build()

    def __getitem__(self, key: Key) -> Any:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)


def _array_on_demand(
    name: str,
    build: Callable[[], Tasks],
    chunks: Chunks,
    like: Any,
    dependencies: list[Any],
) -> DaskArray:
    graph = HighLevelGraph.from_collections(name, _TasksOnDemand(build), dependencies)
    return dask.array.Array(graph, name, chunks, meta=like)


def _rechunk(chunks: Chunks, array: DaskArray) -> DaskArray:
    # Blocks differ little from the chunks, so one local step is enough. The other
    # methods pass the whole array through a barrier or through larger chunks.
    rechunked: DaskArray = array.rechunk(chunks, threshold=2**30, method="tasks")
    return rechunked


def _tasks_of_step(
    step: Callable[[DaskArray], DaskArray], array: DaskArray, name: str
) -> Tasks:
    """The tasks that ``step`` adds to the graph, with its blocks under ``name``."""
    result = step(array)
    tasks: Tasks = {}
    for layer in result.dask.layers.keys() - array.dask.layers.keys():
        tasks.update(result.dask.layers[layer])
    for key in flatten(result.__dask_keys__()):
        task, new_key = tasks.pop(key), (name, *key[1:])
        if isinstance(task, Alias):
            task = Alias(new_key, task.target)
        elif isinstance(task, Task):
            task = task.substitute({}, key=new_key)
        tasks[new_key] = task
    return tasks


def _run_tasks(
    name: str,
    function: Callable[..., Any],
    sources: list[tuple[str, Index]],
    runs: Sequence[range],
    chunks: Chunks,
) -> Tasks:
    tasks: Tasks = {}
    for block in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        *leading, place, row, column = block
        near = [(*leading, other, row, column) for other in runs[place]]
        run = List(*(TaskRef(_matching_key(*sources[0], one)) for one in near))
        others = (TaskRef(_matching_key(*source, block)) for source in sources[1:])
        tasks[name, *block] = Task((name, *block), function, block, run, *others)
    return tasks


def _copy_tasks(array: DaskArray, name: str, signals: _Signals) -> Tasks:
    """Copy the tasks under new keys. Data that are in memory already are shared."""
    blocks = list(flatten(array.__dask_keys__()))
    # Once fused, most blocks are read by a single task.
    old = fused(array.dask, blocks)
    tasks: Tasks = {key: task for key, task in old.items() if type(task) is DataNode}
    block_keys = {key: (name, *key[1:]) for key in blocks}
    new_keys = {
        key: block_keys.get(key, (f"part-{name}", key))
        for key in old
        if key not in tasks
    }
    first_blocks = _first_blocks(blocks, old)
    for key, new_key in new_keys.items():
        inputs = {
            one: new_keys[one] for one in old[key].dependencies if one in new_keys
        }
        task = old[key].substitute(inputs, key=new_key)
        if not inputs and (signal := signals.for_block(first_blocks.get(key), tasks)):
            task = _waiting_for(signal, task)
        tasks[new_key] = task
    for key in block_keys.keys() - new_keys.keys():
        tasks[block_keys[key]] = Alias(block_keys[key], key)
    return tasks


def _waiting_for(signal: Key, task: GraphNode) -> GraphNode:
    """Make a reading task wait for ``signal``, and keep it a root task for Dask.

    A cluster's scheduler queues root tasks until a worker has room for them. Without
    that, the workers would read and solve the whole input before they write a result.
    A task that waits for another is normally not a root task, but one that is fused
    with a ``DataNode`` always is. That is the only purpose of ``marker``.
    """
    read, marker = task.substitute({}, key="read"), DataNode("marker", None)
    waiting = Task(task.key, _first, read.ref(), marker.ref(), TaskRef(signal))
    return Task.fuse(read, marker, waiting)


@dataclass(frozen=True)
class _Signals:
    """Makes the empty tasks for which the reading tasks wait.

    Dask runs the tasks that have just become ready before any that need no other. If
    the reading tasks needed none, it could start every slice before it ends one.
    """

    name: str
    awaited: tuple[str, Index] | None
    """The name and the numbers of blocks of the array to wait for."""
    order: Order

    def for_block(self, block: Index | None, tasks: Tasks) -> Key | None:
        """Add a block's signal to ``tasks``. A block of None is several slices."""

        def add(kind: str, index: Index, *needs: Key) -> Key:
            key = f"{kind}-{self.name}", 0, *index
            if key not in tasks:
                tasks[key] = Task(key, _nothing, *map(TaskRef, needs))
            return key

        if self.order == "together":
            return add("start", ())
        if block is None:
            return None
        needs = [] if self.awaited is None else [_matching_key(*self.awaited, block)]
        slices, row = block[:-2], block[-2]
        if self.order == "slices":
            needs = [add("slice", slices, add("start", slices), *needs)]
        elif self.order == "rows":
            for number in range(row + 1):
                needs = [add("row", (*slices, number), *needs)]
        return needs[0] if needs else None


def _matching_key(name: str, numblocks: Index, block: Index) -> Key:
    """The key that matches ``block`` when axes are broadcast from the last."""
    padded = (0,) * len(numblocks) + block
    aligned = padded[len(padded) - len(numblocks) :]
    pairs = zip(aligned, numblocks, strict=True)
    return name, *(min(number, count - 1) for number, count in pairs)


def _first_blocks(blocks: list[Key], tasks: Tasks) -> dict[Key, Index | None]:
    """The first block that needs each task, or None if several slices need it."""
    found: dict[Key, Index | None] = {}
    for block_key in blocks:
        block, pending = block_key[1:], [block_key]
        while pending:
            key = pending.pop()
            if key not in found:
                found[key] = block
            elif (first := found[key]) is not None and first[:-2] != block[:-2]:
                found[key] = None
            else:
                continue
            if key in tasks:
                pending.extend(tasks[key].dependencies)
    return found


def _has_foreign_tasks(array: DaskArray) -> bool:
    """Whether the graph has tasks that work only under their own keys."""
    return any("p2p" in str(name) for name in array.dask.layers)


def _warn_of_shared_reads(array: DaskArray) -> None:
    """Warn if the first two slices need the same tasks all over the grid.

    Such tasks cannot wait for either slice, and their results are held for both.
    """
    axes = [axis for axis, count in enumerate(array.numblocks[:-2]) if count > 1]
    slice_bytes = array.dtype.itemsize * math.prod(array.shape[-2:])
    if not axes or 2 * slice_bytes <= HELD_BYTES:
        return

    def needs(number: int, corner: Index) -> set[Key]:
        slices = [number * (axis == axes[-1]) for axis in range(array.ndim - 2)]
        tasks = array.dask.cull([(array.name, *slices, *corner)])
        return {key for key, task in tasks.items() if isinstance(task, Task | tuple)}

    last_corner = tuple(count - 1 for count in array.numblocks[-2:])
    if (needs(0, (0, 0)) & needs(1, (0, 0))) - needs(0, last_corner):
        _warn(2 * slice_bytes, "several of its slices come from the same chunks")


def warn_of_shuffle(array: DaskArray) -> None:
    """Warn if the first block is made of chunks that distant blocks need as well.

    That is so after a shuffle, or a rechunk from long time series to slices. The rest
    of each chunk is then held until those blocks have had their turn.
    """
    if array.nbytes <= HELD_BYTES or _has_foreign_tasks(array):
        return
    origin = (0,) * array.ndim
    own = _splits(array, [origin])
    if not own:
        return
    chunks = set().union(*own.values())
    for axis, sizes in enumerate(array.chunks[:-1]):
        step_bytes = array.dtype.itemsize * math.prod(array.shape[axis + 1 :])
        distant = {
            (*origin[:axis], number, *origin[axis + 1 :]): start * step_bytes
            for number, start in enumerate(itertools.accumulate(sizes[:-1]), 1)
            if start * step_bytes > HELD_BYTES
        }
        others = _splits(array, list(distant)) if distant else {}
        if any(chunks & others[key] for key in others.keys() - own.keys()):
            cause = "a shuffle or a rechunk makes distant blocks from the same chunks"
            _warn(min(distant.values()), cause)
            return


def _splits(array: DaskArray, blocks: list[Index]) -> dict[Key, set[Key]]:
    """The tasks behind these blocks that cut up a computed chunk, with that chunk."""
    graph = dict(array.dask.cull([(array.name, *block) for block in blocks]))
    computed = {key for key, task in graph.items() if isinstance(task, Task | tuple)}
    return {
        key: get_dependencies(graph, key) & computed
        for key in computed
        if key_split(key) in ("rechunk-split", "shuffle-split")
    }


def _warn(held: float, cause: str) -> None:
    if held > HELD_BYTES:
        warn(
            f"the input cannot be read again block by block, because {cause}, so "
            f"{format_bytes(int(held))} or more of it may be held in memory; write it "
            "to a file with one slice in each chunk, and open that",
            MemoryWarning,
        )


def _first(result: Any, *_: object) -> Any:
    return result


def _nothing(*_: object) -> None:
    return None
