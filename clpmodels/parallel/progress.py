"""A progress bar for people who are watching."""

import sys
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from typing import TypeVar

Item = TypeVar("Item")

# Seconds before an unrequested bar appears, so that quick fits print nothing.
_DELAY = 1.0


def track(
    items: Iterable[Item], total: int | None, label: str, progress: bool | None
) -> Iterator[Item]:
    """Yield `items`, and count them in a bar on standard error.

    A generator is closed when the iteration ends, for any reason. `progress=None` shows the bar in
    a terminal or a notebook, once the work has lasted a second, and erases it at the end.
    """
    with ExitStack() as cleanup:
        if isinstance(items, Generator):
            # A traceback keeps this frame alive, and with it any workers behind the generator.
            cleanup.callback(items.close)
        if sys.stderr is None or not (_watched() if progress is None else progress):
            yield from items
            return

        from tqdm import tqdm

        bar = tqdm(
            total=total,
            desc=label,
            file=sys.stderr,
            delay=0 if progress else _DELAY,
            leave=bool(progress),
            miniters=1,
        )
        cleanup.callback(bar.close)
        for item in items:
            bar.update()
            yield item


def _watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    # Asking the stream, and not IPython, keeps the bar out of a notebook's redirected output.
    if any(cls.__module__.startswith("ipykernel.") for cls in type(sys.stderr).__mro__):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
