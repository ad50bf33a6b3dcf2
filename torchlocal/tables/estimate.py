"""Private coefficients of a table, in its own units and names."""

from typing import Any

from torchlocal import checks
from torchlocal.call import Call, package
from torchlocal.onestep import route as onestep
from torchlocal.privacy.budget import Budget
from torchlocal.tables import compiling
from torchlocal.wrapper import route as certified


def estimate(
    source: Any,
    spec: Any,
    *,
    term: str | list[str],
    epsilon: float,
    delta: float,
    method: str = "one-step",
    budget: Budget | None = None,
    seed: int | None = None,
    distributed: bool = False,
    progress: bool = True,
) -> Any:
    """A Release with an interval for one term, or a ReleaseTable for a list of them.

    Args:
        source: a path, a pandas or Polars frame, or a list of these that holds each person once. A path is CSV, TSV or
            JSON Lines (plain, gz, bz2, xz or zip), Parquet or a folder of it, Feather, Stata, SPSS, SAS or xlsx.
        spec: the path of a TOML spec, or a mapping of the same shape.
        term: such as "age" or "arm[mail]".
        epsilon, delta: the total for the call, with one row replaced.
        method: "one-step", or "certified", which refuses if its certificate fails.
        budget: a Budget or Ledger to charge, once the input has been checked.
        seed: repeatable noise for experiments. The release is then not private.
        distributed: every rank of torch.distributed makes this call, each with its own shard as `source`.
        progress: show a bar, if standard error is a terminal.
    """
    # Arrow and pandas are slow to import, and users of tensors never need them.
    from torchlocal.tables.progress import shown
    from torchlocal.tables.source import table_source
    from torchlocal.tables.spec import Spec

    epsilon, delta = checks.guarantee(epsilon, delta)
    if method not in ("one-step", "certified"):
        raise ValueError(f"method must be 'one-step' or 'certified', not {method!r}")
    cost = (certified if method == "certified" else onestep).cost(epsilon, delta)
    call = Call(epsilon, delta, cost, budget, seed, distributed)
    with call.group.together():
        study = Spec.load(spec)
        problem, targets = compiling.problem(study), compiling.targets(study, term)
    if method == "certified" and not problem.loss.bounded:
        raise ValueError("a linear model cannot be certified; use the method one-step, or the model robust")
    if method == "certified" and (unranged := study.unranged()):
        raise ValueError(f"a certificate needs a range for {', '.join(unranged)}; state it, or use the method one-step")
    with shown(progress and call.group.rank == 0) as bar:
        rows = call.read(table_source(source, study, bar, call.group), problem, targets, study.outcome, study.columns)
        if method == "certified":
            found = certified.release_directions(call, problem, rows, None, targets, fallback=False, interval=True)
        else:
            found = onestep.releases(call, problem, rows, call.charge(), targets)
    return package(targets, found)
