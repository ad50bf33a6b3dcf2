"""The private search for a column's levels. docs/formulas.md has the proof."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.formulas.reading import Reading, recoded
from torchlocal.formulas.variables import Variable
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Batch, Rows
from torchlocal.tables.recipe import Function

POOLED = "(other)"
MOST_VOTES = 64  # the levels that one person may vote for. Privacy rests on this, and on nothing below
MOST_LEVELS = 400
SHARES, ALL_SHARES = (0.005, 0.03), 0.1  # of μ²: the least and most for one column, and the most for all
WANTED = 0.005  # the share of the units that a level should need in order to be found
MUCH = 0.1  # pooling this share of the rows leaves a factor poorly controlled for
MOST_BUCKETS = 256


@dataclass(frozen=True)
class Found:
    """`counts` are noisy, `pooled` is the noisy share of units that hold another level, or 0 if that is unclear."""

    counts: dict[str, float]
    pooled: float
    threshold: float


class Search:
    """Finds the levels of `columns` columns, among the rows that `complete` marks. Together they cost `delta`."""

    def __init__(self, reading: Reading, complete: Function, noise: NoiseSource, delta: float, columns: int) -> None:
        self._reading, self._complete, self._noise, self._delta = reading, complete, noise, delta / columns
        self._most = MOST_VOTES if reading.rows.people else 1
        needed = ((noise.threshold(1, self._delta, self._most) - 1) / (WANTED * reading.rows.n)) ** 2
        self._share = min(float(np.clip(needed, *SHARES)), ALL_SHARES / columns)

    def find(self, variable: Variable) -> Found:
        keys, noise, rows = self._reading.keys(variable), self._noise, self._codes(variable)
        (own,) = rows.own_sum(lambda x, _, rest: [votes(x[:, 0], rest, len(keys))])
        counts: dict[str, float] = Counter()  # type: ignore[assignment]
        for text in rows.group.gather_text(json.dumps({keys[i]: own[i] for i in np.flatnonzero(own)})):
            counts.update(json.loads(text))
        kept = noise.frequent(counts, self._share, self._delta, self._most)
        kept = {key: kept[key] for key in sorted(kept, key=kept.__getitem__, reverse=True)[:MOST_LEVELS]}
        kept.pop(POOLED, None)
        rare = torch.tensor([*(key not in kept for key in keys), False], dtype=torch.float64)

        def pooled(units: Units) -> Tensor:
            present = (units.x[:, 0] >= 0) * units.weight
            return units.spread(units.total(rare[units.x[:, 0].long()] * present) / units.total(present.double()))

        (rest,) = Asker(rows, noise).ask([queries.positive_sum(pooled, 1, self._share / 4)])
        clear = float(rest.mean) > max(tuning.SIGNIFICANT * rest.std, 0.5 / rows.n)
        return Found(kept, float(rest.mean) * clear, noise.threshold(self._share, self._delta, self._most))

    def factor(self, variable: Variable, asked: Sequence[str]) -> tuple[Variable, Found]:
        """In order of name. The reference is the one stated, or else the first that is not `asked` for."""
        found = self.find(variable)
        names = sorted(found.counts)
        if all(_is_number(name) for name in names):
            names.sort(key=float)
        # Rows too few to pool are left out. In the reference level they would bias every comparison with it.
        rest = float(len(names)) if found.pooled else math.nan
        position = {name: float(i) for i, name in enumerate(names)}
        positions = [position.get(key, rest) for key in self._reading.keys(variable)]
        listed = replace(
            recoded(variable, positions, (*names, *[POOLED] * bool(found.pooled))), pooled=bool(found.pooled)
        )
        named = {listed.level(name) for name in asked}
        free = [i for i in range(len(names)) if i not in named] or [0]
        first = free[0] if variable.reference is None else listed.level(variable.reference)
        return listed.with_reference(first) if first else listed, found

    def clusters(self, variable: Variable) -> Variable:
        """Groups too small to be found are merged at random, which keeps a clustered variance valid."""
        found, salt = self.find(variable), self._noise.public_seed().to_bytes(8)
        position = {name: i for i, name in enumerate(sorted(found.counts))}
        buckets = min(math.ceil(found.pooled * self._reading.rows.n / found.threshold), MOST_BUCKETS)
        count = max(len(position) + buckets, 2)
        first = min(len(position), count - 1) if buckets else 0

        def bucket(key: str) -> int:
            digest = hashlib.blake2b(key.encode(errors="surrogatepass"), digest_size=8, key=salt).digest()
            return first + int.from_bytes(digest) % (count - first)

        positions = [float(position[key] if key in position else bucket(key)) for key in self._reading.keys(variable)]
        return recoded(variable, positions, tuple(map(str, range(count))))

    def _codes(self, variable: Variable) -> Rows:
        """Rows whose x is the level's code, or −1 if the row is incomplete."""

        def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
            values: Array = batch.x.T.numpy()
            codes = np.where(self._complete(values), variable.of(values), -1.0)
            return torch.from_numpy(codes)[:, None], batch.y

        return self._reading.rows.view(prepare, 1)


def votes(codes: Tensor, rest: Batch, size: int) -> Tensor:
    """For each level. A person who holds m levels gives 1/√m to each, up to the first MOST_VOTES in their own rows."""
    kept = (codes >= 0) if rest.complete is None else (codes >= 0) & rest.complete
    codes = codes[kept].long()
    if rest.owner is None or not len(codes):
        return torch.bincount(codes, minlength=size).double()
    owner = rest.owner[kept]
    first = torch.from_numpy(np.sort(np.unique((owner * size + codes).numpy(), return_index=True)[1]))
    owner, codes = owner[first], codes[first]
    held = torch.bincount(owner)
    counted = torch.arange(len(owner)) - (held.cumsum(0) - held)[owner] < MOST_VOTES
    return torch.bincount(codes[counted], held.clamp(max=MOST_VOTES).double().rsqrt()[owner[counted]], minlength=size)


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
