"""One line from a formula to a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchlocal import checks
from torchlocal.call import Call, unit
from torchlocal.privacy.budget import Budget
from torchlocal.results import ReleaseTable
from torchlocal.rows import Group
from torchlocal.wrapper import route as certified


def regress(
    formula: str,
    data: Any,
    *,
    term: str | list[str],
    epsilon: float,
    delta: float,
    model: str = "linear",
    ranges: Mapping[str, Any] | None = None,
    levels: Mapping[str, Any] | None = None,
    marginal: bool = False,
    budget: Budget | None = None,
    seed: int | None = None,
    person: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    scale: float | None = None,
    statistics: bool = False,
    method: str = "one-step",
    distributed: bool = False,
    progress: bool = True,
    file: Mapping[str, Any] | None = None,
    **file_options: Any,
) -> ReleaseTable:
    """Private estimates, with intervals, of the chosen terms of a regression.

    Args:
        formula: such as "log(wage) ~ union*female + I(exper**2) + C(region)". It is never run as Python.
        data: a path, a pandas or Polars frame, or a list of these that holds each row once.
        term: a name or a list of them. A factor stands for its levels, and "a - b" is a contrast.
        epsilon, delta: the total for the call, with one row or one `person` replaced.
        model: "linear", "logistic", "probit", "poisson" or "robust".
        ranges, levels: public bounds and levels, by column. Neither is needed, but they save budget.
        marginal: release average marginal effects of variables, in place of coefficients.
        budget: a Budget or Ledger to charge, once the input has been checked.
        seed: repeatable noise for experiments. The release is then not private.
        person: the column that says whose row it is. All of a person's rows are then protected together.
        weights: the column of sampling weights.
        cluster: the column of public groups, such as schools, by which to cluster the standard errors.
        offset, exposure: for the poisson model, a column that is added to the log rate, or that multiplies the rate.
        scale: for the robust model, the size of a typical residual. By default 1.
        statistics: also release the number of complete rows, and for the linear model R².
        method: "one-step", or "certified", which needs ranges and levels and refuses if its certificate fails.
        distributed: every rank of torch.distributed makes this call, each with its own shard as `data`.
        progress: show a bar, if standard error is a terminal.
        file, file_options: missing, decimal, date_order, percent, encoding, delimiter and sheet, as in a spec's [file].

    Example:
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> study = pd.DataFrame({"arm": rng.choice(["control", "mail"], 20_000), "age": rng.uniform(18, 90, 20_000)})
        >>> study["score"] = 2 * (study.arm == "mail") + study.age / 10 + rng.normal(size=20_000)
        >>> table = regress("score ~ arm + age", study, term="arm", epsilon=1, delta=1e-6)
        >>> round(table["arm[T.mail]"].value)
        2
    """
    # Arrow and pandas are slow to import, and users of tensors never need them.
    from torchlocal.formulas.inputs import Inputs
    from torchlocal.formulas.regression import Regression
    from torchlocal.formulas.route import release
    from torchlocal.formulas.study import Roles, Study
    from torchlocal.tables import entries
    from torchlocal.tables.progress import shown
    from torchlocal.tables.readers.frames import categorical

    with Group(distributed).together():
        epsilon, delta = checks.guarantee(epsilon, delta)
        entries.check_keys("regress", file_options, entries.FILE_KEYS)
        inputs = Inputs(ranges, levels, entries.file_options({**(file or {}), **file_options}))
        try:
            study = Study(
                formula, model, scale, Roles(person, weights, cluster, offset, exposure), inputs, categorical(data)
            )
        except RecursionError:
            raise ValueError("the formula is nested too deeply") from None
        regression = Regression(study, term, bool(marginal), bool(statistics), method)
    # Whether levels must be searched for shows only in the data. Until then, the part that both costs have is checked.
    cost = certified.cost(epsilon, delta)
    label = f"{', '.join(regression.texts)} in {study.text}"
    cost = replace(cost, delta=cost.delta * regression.certified, unit=unit(person), label=label)
    call = Call(epsilon, delta, cost, budget, seed, distributed)
    with shown(progress and call.group.rank == 0, counted=person is None) as bar:
        return release(regression, call, data, bar)
