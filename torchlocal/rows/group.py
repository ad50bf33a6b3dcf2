"""The processes that hold shards of one data set. A single process is a group of one."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from torchlocal.checks import Array


class RankFailure(RuntimeError):
    """Another rank met an error or went away."""


class Group:
    def __init__(self, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group() to be called first")
        self.size = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that exchanges nothing. If it raises on any rank, all raise, so that none waits for the others."""
        failed = np.zeros(self.size)
        try:
            yield
        except Exception:
            failed[self.rank] = 1
            self.add(failed)
            raise
        if self.size > 1 and (ranks := np.flatnonzero(self.add(failed))).size:
            raise RankFailure(f"rank {ranks[0]} stopped with an error, which its own output names")

    def add(self, local: Array) -> Array:
        """The sum of every rank's array."""
        return self._exchange(local, dist.all_reduce)

    def from_leader(self, make: Callable[[], Array], size: int) -> Array:
        """`make()`, a vector of `size` numbers, as computed once, by rank 0."""
        with self.together():
            made = make() if self.rank == 0 else np.zeros(size)
        return self._exchange(made, lambda tensor: dist.broadcast(tensor, 0))

    def gather(self, value: int) -> list[int]:
        """Every rank's value, in order of rank."""
        return [int(item) for item in self.add(np.eye(1, self.size, self.rank)[0] * value)]

    def gather_text(self, text: str) -> list[str]:
        """Every rank's text, in order of rank."""
        if self.size == 1:
            return [text]
        own = np.frombuffer(text.encode(errors="surrogatepass"), np.uint8).astype(float)
        return [part.astype(np.uint8).tobytes().decode(errors="surrogatepass") for part in self._side_by_side(own)]

    def refuse_shared(self, names: Iterable[str], cause: str) -> None:
        """Raise on every rank if two have a name in common."""
        if self.size > 1:
            marks = np.array(list({_digest(name) for name in names}), dtype=float)
            if len(np.unique(everyone := np.concatenate(self._side_by_side(marks)))) < len(everyone):
                raise ValueError(cause)

    def _side_by_side(self, own: Array) -> list[Array]:
        ends = np.cumsum([0, *self.gather(len(own))])
        everyone = np.zeros(ends[-1] + 1)
        everyone[ends[self.rank] : ends[self.rank + 1]] = own
        return np.split(self.add(everyone), ends)[1:-1]

    def confirm_same(self, settings: str) -> None:
        if len(set(self.gather(_digest(settings)))) > 1:
            raise ValueError("the ranks were given different settings; all must make the same call")

    def _exchange(self, local: Array, collective: Callable[[torch.Tensor], Any]) -> Array:
        if self.size == 1:
            return local
        tensor = torch.from_numpy(np.array(local, dtype=np.float64))
        tensor = tensor.cuda() if dist.get_backend() == "nccl" else tensor
        with _lost_rank():
            collective(tensor)
        return tensor.cpu().numpy()


def _digest(text: str) -> int:
    """One that a float holds exactly."""
    return int.from_bytes(hashlib.sha256(text.encode(errors="surrogatepass")).digest()[:7]) >> 3


@contextmanager
def _lost_rank() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankFailure("lost contact with another rank: it died or did not answer in time") from error
