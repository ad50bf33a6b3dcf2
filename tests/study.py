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


def panel(count=700, seed=0):
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(count), np.r_[1, rng.integers(1, 6, count - 1)])
    n, own = len(owner), rng.normal(size=count)[owner]
    frame = pd.DataFrame(
        {"id": owner, "z": rng.normal(size=n), "arm": rng.choice(["a", "b"], n), "w": rng.uniform(1, 9, n)}
    )
    frame = frame.assign(x=frame.z + own + rng.normal(size=n), site=rng.integers(6, size=n).astype(str))
    return frame.assign(y=frame.x + own + rng.normal(size=n), sick=1.0 * (own > 0), visits=1.0 * rng.poisson(2, n))
