"""Running a mechanism on two neighbours, with the first run's noisy answers given again to the second."""

import pickle
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np

from torchlocal.privacy.noise import NoiseSource


@dataclass
class Asked:
    value: np.ndarray
    sensitivity: float
    cost: float
    answer: np.ndarray


@contextmanager
def recording(replayed=None):
    """Lists every statistic that is handed to the noise source."""
    asked = []

    def watch(method):
        def watched(self, value, sensitivity, cost):
            answer = method(self, value, sensitivity, cost)
            answer = answer if replayed is None else replayed[len(asked)].answer
            asked.append(Asked(np.array(value, dtype=float), sensitivity, cost, np.array(answer)))
            return np.array(answer) if method.__name__ == "gaussian" else float(answer)

        return mock.patch.object(NoiseSource, method.__name__, watched)

    with watch(NoiseSource.gaussian), watch(NoiseSource.laplace), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DeprecationWarning)
        yield asked


def changes(release, rows, other, last_ratio=1.0):
    """Each statistic's change over its sensitivity, having checked that nothing else differs.

    `last_ratio` is how far the last sensitivity may differ, where the mechanism has paid for that.
    """
    with recording() as first:
        result = release(*rows)
    with recording(first) as second:
        assert pickle.dumps(release(*other)) == pickle.dumps(result)
    for a, b in zip(first, second, strict=True):
        limit = last_ratio if a is first[-1] else 1
        assert a.cost == b.cost and max(a.sensitivity / b.sensitivity, b.sensitivity / a.sensitivity) <= limit
    return [float(np.linalg.norm(a.value - b.value)) / a.sensitivity for a, b in zip(first, second, strict=True)]
