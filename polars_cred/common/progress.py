"""Progress bars for long fits."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Tick = Callable[[int], object]

_QUIET_SECONDS = 1.0


def no_tick(count: int) -> None:
    """Show nothing."""


@contextmanager
def counter(unit: str, progress: bool | None) -> Iterator[Tick]:
    """Count `unit` on standard error. None means: in a terminal or notebook, if it takes long."""
    if progress not in (None, True, False):
        raise TypeError(f"`progress` is True, False or None, not {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield no_tick
        return
    from tqdm import tqdm

    with ExitStack() as stack:
        bars: list[Tick] = []

        def tick(count: int) -> None:
            # Opened on the first tick, so that a model without sweeps shows no bar for them.
            if not bars:
                delay = 0 if progress else _QUIET_SECONDS
                bar = tqdm(unit=f" {unit}", unit_scale=unit == "rows", delay=delay, leave=False)
                bars.append(stack.enter_context(bar).update)
            bars[0](count)

        yield tick
