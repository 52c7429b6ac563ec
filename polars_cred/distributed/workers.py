"""Shards that stay on the workers of a Dask cluster.

Each is the result of a task, and never data that was sent there. So if a worker is lost, Dask
works its shards out again from the files.
"""

import operator
import pickle
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Self

from polars_cred.shards.store import Result, Shard, Shards, size_of

# The workers merge so many results at a time.
_BRANCHES = 4


class OnWorkers(Shards):
    """A handle is a future."""

    def __init__(self, client: Any, futures: weakref.WeakSet[Any]) -> None:
        super().__init__()
        self._client, self._futures = client, futures

    def start(self, tasks: Sequence[Callable[[], Shard]]) -> None:
        self._handles += self._submitted(_run, map(_packed, tasks))

    def sizes(self) -> list[int]:
        return self.total(lambda shard: [size_of(shard)])

    def total(
        self,
        function: Callable[[Shard], Result],
        merge: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        self.tick(1)
        results, merging = self._each(function, self._handles), _packed(merge)
        while len(results) > 1:
            groups = [results[i : i + _BRANCHES] for i in range(0, len(results), _BRANCHES)]
            results = self._submitted(_merge, [merging] * len(groups), groups)
        total: Result = results[0].result()
        return total

    def map(self, function: Callable[[Shard], Shard], *, consume: bool = False) -> Self:
        return self._with(self._each(function, self._given_up() if consume else self._handles))

    def transposed(self, names: Sequence[str]) -> Self:
        handles = self._given_up()
        # A task for each piece, so that only that piece goes to the worker that needs it.
        pieces = [self._submitted(operator.getitem, handles, [n] * len(handles)) for n in names]
        return self._with(self._submitted(_numbered, pieces))

    def _each(self, function: Callable[[Shard], Any], handles: list[Any]) -> list[Any]:
        # The function holds a pass's effects. As a task's result, it goes to each worker once.
        (shared,) = self._submitted(bytes, [_packed(function)])
        return self._submitted(_run, [shared] * len(handles), handles)

    def _submitted(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        futures: list[Any] = self._client.map(function, *map(list, arguments), pure=False)
        self._futures.update(futures)
        return futures


@contextmanager
def on_workers(client: Any, tasks: Sequence[Callable[[], Shard]]) -> Iterator[OnWorkers]:
    """A shard from each task. They, and all that is made from them, are dropped at the end."""
    futures: weakref.WeakSet[Any] = weakref.WeakSet()
    try:
        shards = OnWorkers(client, futures)
        shards.start(tasks)
        yield shards
    finally:
        # `cancel` can trip the scheduler, which then drops the client and all its other work.
        for future in list(futures):
            future.release()


def _packed(function: Callable[..., Any]) -> bytes:
    """As bytes, Dask does not take it apart in search of further tasks."""
    import cloudpickle

    content: bytes = cloudpickle.dumps(function)
    return content


def _run(function: bytes, *arguments: Any) -> Any:
    return pickle.loads(function)(*arguments)


def _merge(merge: bytes, results: list[Any]) -> Any:
    return reduce(pickle.loads(merge), results)


def _numbered(values: list[Any]) -> Shard:
    return {str(place): value for place, value in enumerate(values)}
