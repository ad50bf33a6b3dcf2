"""Keeps what libraries say about cells, in warnings and errors, from reaching the user."""

import dis
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import chain
from typing import TypeVar

import numpy as np

T = TypeVar("T")
U = TypeVar("U")

# The filters belong to the process. Two threads that saved and restored them out of step would leave them changed.
_LOCK = threading.Lock()
_SILENT = ContextVar("silent", default=False)


def quietly(work: Callable[[], T], problem: str, where: str = "") -> T:
    """`work()`, in silence. This package's errors pass, and a library's become a ValueError that says `problem`."""
    try:
        with _silence():
            return work()
    except (PermissionError, FileNotFoundError, MemoryError, ImportError):
        raise
    except Exception as error:
        message = str(error) if _is_ours(error) else f"{problem} ({type(error).__name__})"
    # Within the handler, even `from None` would keep the library's error as this one's `__context__`.
    raise ValueError(where + message) from None


def guarded(items: Iterator[T], problem: str, where: str = "") -> Iterator[T]:
    """`items`, each made `quietly`. The caller's own warnings, between items, are left alone."""
    while (item := quietly(lambda: next(items, None), problem, where)) is not None:
        yield item


def overlapped(work: Callable[[T], U], items: Iterator[T]) -> Iterator[U]:
    """`work` on each item, while another thread makes the next.

    That thread rests before each result, so a `guarded` around this covers it.
    """
    item = next(items, None)
    with ThreadPoolExecutor(1) as worker:
        while item is not None:
            try:
                coming = worker.submit(copy_context().run, _next, items)
            except RuntimeError:
                # No thread may start. The job stays queued, and would take an item if a later one did.
                yield from map(work, chain([item], items))
                return
            try:
                result = work(item)
            finally:
                wait([coming])
            yield result
            item = coming.result()


def _next(items: Iterator[T]) -> T | None:
    with np.errstate(all="ignore"):  # before NumPy 2, each thread has its own
        return next(items, None)


@contextmanager
def _silence() -> Iterator[None]:
    # Setting a filter again removes it for an instant, in which a thread that reads ahead could warn.
    if _SILENT.get():
        yield
        return
    with _LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        # Arrow prints through this hook when it cannot decode a ragged row for its callback.
        hook, sys.unraisablehook, token = sys.unraisablehook, lambda _: None, _SILENT.set(True)
        try:
            yield
        finally:
            sys.unraisablehook = hook
            _SILENT.reset(token)


def _is_ours(error: Exception) -> bool:
    """Whether a `raise` of this package made the error. One from `float(cell)` starts in our frame too."""
    origin = error.__traceback__
    while origin and origin.tb_next:
        origin = origin.tb_next
    return (
        type(error) is ValueError
        and origin is not None
        and origin.tb_frame.f_globals.get("__name__", "").startswith("torchlocal.")
        and dis.opname[origin.tb_frame.f_code.co_code[origin.tb_lasti]] == "RAISE_VARARGS"
    )
