"""One rank of the distributed tests. It prints, as JSON, what each scenario gave."""

import json
import os
import sys
from datetime import timedelta
from functools import partial

import numpy as np
import torch.distributed as dist
from study import panel
from support import logistic_rows, one_step, wrap

from torchlocal import Budget, regress

X, Y = logistic_rows(50_000)


def releases(x, y, **options):
    return [
        one_step().release(x, y, coordinate=0, **options).value,
        wrap().release(x, y, coordinate=0, interval=True, **options).value,
        wrap().release_vector(x, y, **options).value[0],
        wrap(analysis="paper", epsilon=50).release(x, y, coordinate=0, **options).value,
    ]


PANEL = panel(600)
FORMULAS = [
    ("y ~ x + C(site) | id", {"term": "x"}),
    ("sick ~ x + arm", {"term": "arm", "model": "logistic", "marginal": True, "cluster": "site", "weights": "w"}),
]


def regressions(frame, **options):
    exact = {"person": "id", "epsilon": 1e9, "delta": 1e-6, "seed": 0}
    return [regress(formula, frame, **given, **exact, **options)[0].value for formula, given in FORMULAS]


def error_of(work):
    try:
        work()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def main(rank, store):
    dist.init_process_group(
        "gloo", init_method=f"file://{store}", rank=rank, world_size=2, timeout=timedelta(seconds=100)
    )
    found = {}
    for name, cut in (("uneven", 777), ("empty first", 0), ("empty last", len(X))):
        own = slice(cut, None) if rank else slice(cut)
        found[name] = releases(X[own], Y[own], seed=0, distributed=True)
    found["people"] = regressions(PANEL[PANEL.id % 2 == rank], distributed=True)
    found["no people"] = regressions(PANEL[: len(PANEL) * rank], distributed=True)
    found["split person"] = error_of(lambda: regressions(PANEL[rank::2], distributed=True))
    x, y = X[rank::2], Y[rank::2]
    found["unseeded"] = releases(x, y, distributed=True)
    for name, (rows, options) in {
        "bad input": ((x * np.nan if rank else x, y), {}),
        "mixed labels": ((x, 2 * y - 1 if rank else y), {}),
        "different calls": ((x, y), {"coordinate": rank}),
        "bad argument": ((x, y), {"coordinate": 9 * rank}),
        "overspend": ((x, y), {"budget": Budget(0.1, 1e-6)}),
    }.items():
        given = {"coordinate": 0, "distributed": True} | options
        found[name] = [error_of(partial(make().release, *rows, **given)) for make in (one_step, wrap)]
    if rank:
        print(json.dumps(found), flush=True)
        os._exit(0)
    found["death"] = error_of(lambda: one_step().release(x, y, coordinate=0, distributed=True))
    print(json.dumps(found), flush=True)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
