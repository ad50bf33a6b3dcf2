"""The rows that a table is read as, before any statistic is taken."""

import numpy as np

from torchlocal.tables import compiling
from torchlocal.tables.chunks import Chunk, row_places
from torchlocal.tables.encoder import Encoder
from torchlocal.tables.progress import shown
from torchlocal.tables.source import table_source
from torchlocal.tables.spec import Spec


def rows(source, columns, **file):
    """One row a person: the features, then the outcome `score`. A row that is dropped is all NaN."""
    spec = {"model": "robust", "outcome": {"column": "score"}, "columns": columns, "file": file}
    found = []
    with shown(False) as bar:
        batches = list(table_source(source, Spec.load(spec), bar).batches())
    for batch in batches:
        found.append(np.column_stack([batch.x.numpy(), batch.y.numpy()]))
        if batch.complete is not None:
            found[-1][~batch.complete.numpy()] = np.nan
    return np.concatenate(found) if found else np.empty((0, 0))


def feature(source, name, entry, **file):
    """The first feature of one column, with None for a row that is dropped."""
    return [None if np.isnan(cell) else cell for cell in rows(source, {name: entry}, **file)[:, 0].tolist()]


def batch_of(spec, columns, delimiter=None):
    """A whole table of one chunk."""
    encoder = Encoder((spec.outcome, *spec.columns), spec.file, {})
    values = encoder.encode(Chunk(columns, row_places(0), delimiter))
    encoder.finish()
    return compiling.recipe(spec).batch(values)
