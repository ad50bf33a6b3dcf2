"""Measuring the memory that a piece of work adds to a process."""

import threading
from collections.abc import Callable
from typing import Any

import psutil
import torch


def working_memory(work: Callable[[], Any], device: str = "cpu") -> int:
    """The peak, in bytes, above what was held before. Use a fresh process, which has little freed memory to reuse."""
    if device == "cuda":
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        torch.cuda.synchronize()
        return torch.cuda.max_memory_allocated() - before
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return max(samples) - samples[0]
