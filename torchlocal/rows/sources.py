"""A stream of batches that holds every row once, and can be read again."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice

from torch import Tensor

from torchlocal.rows.arrays import Batch

CONVERTED_ROWS = 64_000  # columns that lie a power of two apart collide in the cache
ARRAY_CACHE_BYTES = 2**25
STREAM_CACHE_BYTES = 2**28  # rows that are slow to read again are worth more memory
NARROW_CACHE_BYTES = 2**29  # a few numbers a row spare the last half-dozen passes their reading


class Source:
    """`start()` begins one pass. Rows are kept between passes if they fit in `cache_bytes`.

    `gaps` is whether this kind of source can have incomplete rows. It must not depend on whether it has any.
    `names` are those of the features and then the outcome, if the data has any. `parts` are the fields that its
    batches have beyond x, y and `complete`, and `cell_width` is the width of their `cells`.
    """

    def __init__(
        self,
        start: Callable[[], Iterator[Batch]],
        cache_bytes: int,
        gaps: bool = False,
        names: Sequence[str] = (),
        parts: Collection[str] = (),
    ) -> None:
        self._start, self.cache_bytes, self.gaps = start, cache_bytes, gaps
        self.names, self.parts = tuple(names), frozenset(parts)
        self.cell_width = 0
        self._begun: Iterator[Batch] | None = None

    def batches(self) -> Iterator[Batch]:
        begun, self._begun = self._begun, None
        return begun or self._start()

    def again(self, start: Callable[[], Iterator[Batch]], cache_bytes: int) -> "Source":
        """A source of the same kind."""
        other = copy.copy(self)
        other._start, other.cache_bytes, other._begun = start, cache_bytes, None
        return other

    def mapped(self, function: Callable[[Batch], Batch], cache_bytes: int = 0) -> "Source":
        """With `function`, which must treat each unit by itself, applied to every batch."""
        return self.again(lambda: map(function, self.batches()), max(cache_bytes, self.cache_bytes))

    def features(self) -> int:
        """The number of columns of X, or 0 if there is no batch to tell from."""
        # The next pass carries on from this look, since a stream may not be able to start again.
        batches = self.batches()
        first = list(islice(batches, 1))
        self._begun = chain(first, batches)
        return matrix_width(first[0].x) if first else 0


def matrix_width(x: Tensor) -> int:
    if x.ndim != 2:
        raise ValueError(f"X must have shape (rows, features), not {tuple(x.shape)}")
    return x.shape[1]
