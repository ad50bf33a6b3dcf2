"""One progress bar for a whole release."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

USUAL_PASSES = 5
READING, UNCOUNTED = "reading: {n_fmt} rows [{elapsed}]", "reading [{elapsed}]"
FITTING = "fitting: {percentage:3.0f}%|{bar}| [{elapsed}]"


class Progress:
    """Counts the rows of the first pass. After that it shows the share of the usual number of passes."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def advance(self, rows: int) -> None:
        total = self._bar.total
        self._bar.update(min(rows, 0.99 * total - self._bar.n) if total else rows)

    def end_pass(self) -> None:
        if not self._bar.total:
            self._bar.total, self._bar.bar_format = USUAL_PASSES * self._bar.n, FITTING


@contextmanager
def shown(wanted: bool, counted: bool = True) -> Iterator[Progress]:
    """On standard error, if that is a terminal. The number of rows appears only if it is `counted`."""
    form, disable = READING if counted else UNCOUNTED, None if wanted else True
    with tqdm(unit_scale=True, bar_format=form, leave=False, delay=0.5, miniters=0, disable=disable) as bar:
        yield Progress(bar)
