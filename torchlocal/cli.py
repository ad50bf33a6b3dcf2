"""The `torchlocal` command. torch is imported only once the arguments, the spec and the ledger have passed."""

import argparse
import gc
import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchlocal
from torchlocal.arguments import parser, regress_options

if TYPE_CHECKING:
    from torchlocal.results import Release, ReleaseTable
    from torchlocal.rows import Group


def main(argv: Sequence[str] | None = None, *, whole_process: bool = False) -> int:
    arguments = parser().parse_args(argv, argparse.Namespace(whole_process=whole_process))
    # A name that the terminal cannot show must not lose a result that has been paid for.
    getattr(sys.stdout, "reconfigure", dict)(errors="backslashreplace")
    try:
        {"release": _release, "plan": _plan, "create": _create, "show": _show}[arguments.command](arguments)
    except KeyboardInterrupt:
        print("torchlocal: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        print(f"torchlocal: error: {' '.join(_describe(error).splitlines())}", file=sys.stderr)
        return 1
    return 0


def run() -> int:
    """`main`, as a whole process. Imports make a million lasting objects, which the collector would search in vain."""
    gc.set_threshold(1_000_000)
    status = main(whole_process=True)
    gc.freeze()  # spares the search at exit
    return status


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    expected = isinstance(error, (ValueError, TypeError)) or type(error) is torchlocal.RankFailure
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _create(arguments: argparse.Namespace) -> None:
    print(torchlocal.Ledger.create(arguments.file, arguments.epsilon, arguments.delta))


def _show(arguments: argparse.Namespace) -> None:
    print(torchlocal.Ledger(arguments.file).summary())


def _spec(arguments: argparse.Namespace) -> Any:
    from torchlocal.tables.spec import Spec

    spec = Spec.load(arguments.spec)
    if arguments.term:
        spec.positions(arguments.term)
    return spec


def _release(arguments: argparse.Namespace) -> None:
    from torchlocal import checks

    checks.guarantee(arguments.epsilon, arguments.delta)
    options, spec = regress_options(arguments), None if arguments.spec is None else _spec(arguments)
    with _ranks(arguments.timeout) as group:
        with group.together():
            paths = _shard(arguments.data, group)
            ledger = None if arguments.ledger is None or group.rank else torchlocal.Ledger(arguments.ledger)
        if arguments.whole_process:
            from torchlocal.glm.elementwise import use_forward_mode

            use_forward_mode()
        shared = {name: getattr(arguments, name) for name in ("term", "epsilon", "delta", "method", "seed")}
        shared |= {"budget": ledger, "distributed": group.size > 1}
        if arguments.spec is None:
            table = torchlocal.regress(arguments.formula, paths, **shared, **options)
        else:
            table = torchlocal.estimate(paths, spec, **shared)
        if group.rank:
            return
        if arguments.json:
            print(json.dumps([_as_json(release, table) for release in table], indent=2))
        else:
            print(table.summary(exponentiate=arguments.ratios))
        if arguments.save:
            table.save(arguments.save)
        if not arguments.json:
            return
        from torchlocal.results import NOT_PRIVATE

        for note in (table[0].advice and f"refused: {table[0].advice}", not table[0].private and NOT_PRIVATE):
            if note:
                print(f"torchlocal: {note}", file=sys.stderr)


def _as_json(release: "Release", table: "ReleaseTable") -> dict[str, Any]:
    # JSON has no infinity, so an unbounded interval is null, like that of a refusal.
    bounded = release.std_error is not None and math.isfinite(release.std_error)
    low, high = (end if math.isfinite(end) else None for end in (release.interval() if bounded else (math.inf,) * 2))
    found = {
        "term": release.term,
        "value": release.value,
        "std_error": release.std_error if bounded else None,
        "ci_low": low,
        "ci_high": high,
    }
    found |= {"method": release.method, "epsilon": release.epsilon, "delta": release.delta}
    more = {"warning": release.warning, "unit": None if release.unit == "row" else release.unit}
    more |= {"notes": "; ".join(table.notes) or None}
    numbers = {"first_stage_f": release.first_stage_f, "nobs": table.nobs, "rsquared": table.rsquared}
    return found | {name: value for name, value in (*more.items(), *numbers.items()) if value is not None}


@contextmanager
def _ranks(timeout: int) -> Iterator["Group"]:
    """The processes that torchrun started, or this one alone."""
    import torch.distributed as dist

    from torchlocal.rows import Group

    if int(os.environ.get("WORLD_SIZE", "1")) < 2:
        yield Group()
        return
    dist.init_process_group("gloo", timeout=timedelta(seconds=timeout))
    try:
        yield Group(distributed=True)
    finally:
        dist.destroy_process_group()


def _shard(paths: list[str], group: "Group") -> list[str]:
    """This rank's files. No file goes to two ranks, which would count its people twice."""
    if group.size == 1:
        return paths
    from torchlocal.tables import repeats  # slow to import

    own = [path.replace("{rank}", str(group.rank)) for path in paths if "{rank}" in path]
    shared = [path for path in paths if "{rank}" not in path]
    everyone = shared + [p.replace("{rank}", str(rank)) for p in paths if "{rank}" in p for rank in range(group.size)]
    if len({os.path.realpath(path) for path in everyone}) < len(everyone):
        raise ValueError(f"a data file is given twice; {repeats.ONCE}")
    repeats.stamps([Path(path) for path in everyone if os.path.exists(path)])  # the rest may be on other machines
    if not own and len(shared) == 1:
        raise ValueError("under torchrun, put {rank} in the data's path, or list several files to be shared out")
    return own + shared[group.rank * len(shared) // group.size : (group.rank + 1) * len(shared) // group.size]


def _plan(arguments: argparse.Namespace) -> None:
    spec = _spec(arguments)
    found = torchlocal.plan(
        spec,
        n=arguments.n,
        epsilon=arguments.epsilon,
        delta=arguments.delta,
        term=arguments.term,
        rate=arguments.rate,
        residual_sd=arguments.residual_sd,
    )
    print(json.dumps(asdict(found), indent=2) if arguments.json else found)
