"""A small made-up study, as a frame and as a spec."""

import numpy as np
import pandas as pd

from torchlocal import estimate

SPEC = {
    "model": "logistic",
    "outcome": {"column": "voted", "positive": "yes"},
    "columns": {
        "age": {"range": [18, 100]},
        "income": {"range": [100, 1e6], "transform": "log"},
        "arm": {"levels": ["control", "mail", "téléphone"]},
        "region": {"levels": [1, 2, 3]},
    },
}
SPEC_TOML = """model = "logistic"
outcome = { column = "voted", positive = "yes" }
[columns]
age = { range = [18, 100] }
income = { range = [100, 1e6], transform = "log" }
arm = { levels = ["control", "mail", "téléphone"] }
region = { levels = [1, 2, 3] }
"""


def frame(n=3000):
    rng = np.random.default_rng(0)
    age, arm = rng.integers(18, 90, n), rng.choice(["control", "mail", "téléphone"], n)
    voted = np.where(0.03 * (age - 50) + 0.5 * (arm == "mail") + rng.logistic(size=n) > 0, "yes", "no")
    income = rng.lognormal(9, 1, n).round(2)
    return pd.DataFrame(
        {"id": np.arange(n), "age": age, "income": income, "arm": arm, "region": rng.integers(1, 4, n), "voted": voted}
    )


def value(source, spec=SPEC, **options):
    return estimate(source, spec, **{"term": "arm[mail]", "epsilon": 2, "delta": 1e-6, "seed": 0} | options).value


def with_columns(**columns):
    return SPEC | {"columns": SPEC["columns"] | columns}
