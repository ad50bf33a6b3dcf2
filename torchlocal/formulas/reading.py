"""The first pass over a formula's columns. It raises every input error, and settles which columns are numbers."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import TRUTH_LEVELS, Variable
from torchlocal.rows import Batch, Group, Rows, Source, people
from torchlocal.rows.sources import STREAM_CACHE_BYTES
from torchlocal.tables.cells import PLAIN_NUMBER, canonical, fold
from torchlocal.tables.columns import Unlisted
from torchlocal.tables.entries import FILE_KEYS
from torchlocal.tables.progress import Progress
from torchlocal.tables.quantities import NOT_A_NUMBER
from torchlocal.tables.readers.frames import is_frame
from torchlocal.tables.source import value_passes
from torchlocal.tables.unlisted import CODE, Vocabulary

MOST_EFFECTS = 400  # levels of a fixed effect that is not the person's own
REWORDINGS = {
    "the spec lists; list it, or say what to do with `other`": "is listed; list it, or put it in missing=",
    "the spec's names": "the formula's names",
}
NO_NUMBER = ("none", "nat")  # among numbers these are missing, and among words they are words


class Reading:
    """`rows` hold the values that were read as their x. `variables` are the study's, with their kinds settled."""

    def __init__(self, study: Study, data: Any, progress: Progress, group: Group) -> None:
        self._study, columns = study, study.inputs.columns
        self.vocabularies = {i: Vocabulary() for i, column in enumerate(columns) if isinstance(column, Unlisted)}
        passes = value_passes(data, columns, study.inputs.file, progress, group, self.vocabularies)

        def batches() -> Iterator[Batch]:
            for values in passes():
                study.check_rows(values)
                x = torch.from_numpy(values).T
                yield Batch(x, x[:, 0], owner=None if study.person is None else self._owners(values))

        if study.person is None:
            source = Source(batches, STREAM_CACHE_BYTES, gaps=True)
        else:
            frames = all(map(is_frame, data if isinstance(data, (list, tuple)) else [data]))
            source = Source(
                people.grouped(batches, math.inf if frames else people.SORTED_BYTES), 0, True, parts=["owner"]
            )
        nothing = torch.empty(0, len(columns), dtype=torch.float64, device="cpu")
        try:
            self.rows = Rows(source, lambda _: None, lambda batch: (batch.x, batch.y), group, (nothing, nothing[:, 0]))
        except ValueError as error:
            raise ValueError(_reworded(str(error), study.outcome.column)) from None
        if study.person is not None:
            self._refuse_split(self.vocabularies[study.person].codes, group)
        self.variables = [self._settled(variable) for variable in study.variables]
        for variable in (self.variables[i] for i in study.effects):
            if variable.unlisted is not None and max(group.gather(len(self.keys(variable)))) > MOST_EFFECTS:
                raise ValueError(
                    f"{variable.name} has more than {MOST_EFFECTS} levels, the most for a fixed effect. If they are "
                    f'people, give person="{variable.name}"; otherwise use coarser groups'
                )

    def keys(self, variable: Variable) -> list[str]:
        """NOT PRIVATE. This rank's keys of an unlisted variable, in the order of their codes."""
        assert variable.unlisted is not None
        return list(self.vocabularies[variable.unlisted].codes)

    def _refuse_split(self, ids: Collection[str], group: Group) -> None:
        plain = re.compile(PLAIN_NUMBER)
        people_named = {canonical(key.lower()) if plain.match(key) else key for key in ids}
        with group.together():
            if len(people_named) < len(ids):
                raise ValueError(
                    f"{self._study.roles.person!r} spells one number in two ways, as in 7 and 007, which could split a "
                    "person in two. Spell ids alike, or if they are two people, put a letter before each id"
                )
        group.refuse_shared(people_named, people.SHARED)

    def _owners(self, values: Array) -> Tensor:
        if np.isnan(ids := values[self._study.person]).any():
            raise ValueError(f"{self._study.roles.person!r} has a missing id; every row must belong to someone")
        return torch.from_numpy(ids).long()

    def _settled(self, variable: Variable) -> Variable:
        """One unit cannot change a column's kind, since at least two show it and none contradicts it."""
        column = None if variable.unlisted is None else self._study.inputs.columns[variable.unlisted]
        if not isinstance(column, Unlisted) or not column.guess:
            return variable
        at, keys = variable.unlisted, self.keys(variable)
        kinds = [0, *(1 if key in TRUTH_LEVELS else 3 if fold(key) in NO_NUMBER else 2 for key in keys)]

        def count(x: Tensor, _: Tensor, rest: Batch) -> list[Tensor]:
            cells = x[:, at]
            kind = torch.tensor(kinds)[torch.where(cells >= CODE, cells / CODE, 0).long()].masked_fill_(
                cells.isnan(), 4
            )
            if rest.owner is not None:
                kind = torch.unique(rest.owner * 5 + kind) % 5
            return [torch.bincount(kind, minlength=5)]

        numbers, truths, words, nones, _ = self.rows.sum_with(count)[0]
        if numbers and (truths or words):
            raise ValueError(
                f"column {column.column!r} holds both numbers and text or labels; write C({variable.name}) if it is a "
                f"factor, or list what stands for no value in missing=. I({variable.name}) reads labels' codes"
            )
        if truths and words:
            raise ValueError(
                f"column {column.column!r} holds True or False beside other text; write C({variable.name})"
            )
        if max(numbers, truths, words) < 2:
            raise ValueError(f"column {column.column!r} has fewer than two values, so it may be a number or a factor")
        if numbers:
            return replace(variable, of=lambda values: np.where(values[at] < CODE, values[at], math.nan), unlisted=None)
        codes = replace(variable, of=lambda values: values[at] / CODE - 1)
        known = [TRUTH_LEVELS.index(key) if key in TRUTH_LEVELS else math.nan for key in keys]
        return codes if words else recoded(codes, known, TRUTH_LEVELS)


def _reworded(message: str, outcome: str | None) -> str:
    """The readers' errors speak of a spec."""
    if f"column {outcome!r}" in message and NOT_A_NUMBER in message:
        message += f'. An outcome of words needs a comparison, as in I({outcome} == "yes")'
    for old, new in REWORDINGS.items():
        message = message.replace(old, new)
    return re.sub(rf"\bfile\.({'|'.join(FILE_KEYS)})\b", r"\1=", message)


def recoded(variable: Variable, positions: list[float], levels: tuple[str, ...]) -> Variable:
    """An unlisted variable with `levels`, given the position of each of its codes."""
    table, of = np.array([*positions, math.nan]), variable.of
    return replace(
        variable, of=lambda values: table[np.nan_to_num(of(values), nan=-1).astype(int)], levels=levels, unlisted=None
    )
