"""Shards of cells, and what can be done with them without bringing them together."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from polars_cred.common.progress import Tick, no_tick

# Arrays or frames by name. The length of the first is the shard's number of cells.
Shard = Mapping[str, Any]
Result = TypeVar("Result")


def size_of(shard: Shard) -> int:
    return len(next(iter(shard.values())))


class Shards(ABC):
    """The functions that its methods take may run in another process.

    So they should refer only to small values, and never to the shards themselves.
    """

    def __init__(self, handles: Iterable[Any] = ()) -> None:
        # A handle stands for one shard.
        self._handles = list(handles)
        # It counts the passes, also over the shards that are made from these.
        self.tick: Tick = no_tick

    def __len__(self) -> int:
        return len(self._handles)

    @abstractmethod
    def sizes(self) -> list[int]: ...

    @abstractmethod
    def total(
        self,
        function: Callable[[Shard], Result],
        merge: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        """One pass: the shards' results, merged in their order."""

    @abstractmethod
    def map(self, function: Callable[[Shard], Shard], *, consume: bool = False) -> Self:
        """A new shard from each. To `consume` the old ones frees each as soon as it is done."""

    @abstractmethod
    def transposed(self, names: Sequence[str]) -> Self:
        """A shard for each of the names, with what every shard has under it. This consumes them."""

    def only(self, places: Iterable[int]) -> Self:
        return self._with([self._handles[place] for place in places])

    def in_runs(self, length: int) -> list[Self]:
        """So many shards at a time. This consumes them."""
        handles = self._given_up()
        return [self._with(handles[i : i + length]) for i in range(0, len(handles), length)]

    def update(self, function: Callable[[Shard], Shard]) -> None:
        """Replace each shard."""
        self.take_over(self.map(function, consume=True))

    def drop_empty(self) -> None:
        sizes = self.sizes()
        self._handles = [each for each, size in zip(self._handles, sizes, strict=True) if size]

    def take_over(self, other: Self) -> None:
        """Add the other's shards, which it gives up."""
        self._handles += other._given_up()

    def release(self) -> None:
        self._given_up()

    def _given_up(self) -> list[Any]:
        handles, self._handles = self._handles, []
        return handles

    def _with(self, handles: list[Any]) -> Self:
        other = copy.copy(self)
        other._handles = handles
        return other

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __reduce__(self) -> NoReturn:
        raise TypeError("A function for a pass refers to all the shards, which must not travel.")


class InMemory(Shards):
    """A handle is the shard itself."""

    def append(self, shard: Shard) -> None:
        self._handles.append(dict(shard))

    def sizes(self) -> list[int]:
        return list(map(size_of, self._handles))

    def total(
        self,
        function: Callable[[Shard], Result],
        merge: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        self.tick(1)
        return reduce(merge, (function(self._opened(handle)) for handle in self._handles))

    def map(self, function: Callable[[Shard], Shard], *, consume: bool = False) -> Self:
        self.tick(1)
        waiting = (self._given_up() if consume else self._handles)[::-1]
        new = self._with([])
        while waiting:
            new._append_from(waiting.pop(), function)
        return new

    def transposed(self, names: Sequence[str]) -> Self:
        handles = self._given_up()
        return self._with(
            [{str(place): each[name] for place, each in enumerate(handles)} for name in names]
        )

    def joined(self, order_of: Callable[[Callable[[str], Any]], Any]) -> Shard:
        """All the arrays as one shard. This consumes the shards, one column at a time.

        If there are several, `order_of` gives the cells' order from a function that gives a column.
        """
        first, *others = shards = [dict(self._opened(each)) for each in self._given_up()]
        if not others:
            return first
        order = np.asarray(order_of(lambda name: np.concatenate([each[name] for each in shards])))
        return {n: np.concatenate([each.pop(n) for each in shards])[order] for n in list(first)}

    def _opened(self, handle: Any) -> Shard:
        shard: Shard = handle
        return shard

    def _append_from(self, handle: Any, function: Callable[[Shard], Shard]) -> None:
        self.append(function(handle))
