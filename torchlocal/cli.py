"""The `torchlocal` command."""

import argparse
import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import torch.distributed as dist

from torchlocal import Ledger, RankFailure, Release, estimate, plan
from torchlocal.results import NOT_PRIVATE
from torchlocal.rows import Group


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchlocal: error: {' '.join(message.splitlines())} (see {self.prog} --help)\n")


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def parser() -> Parser:
    top = Parser(prog="torchlocal", description="Publish regression coefficients with differential privacy.")
    top.add_argument("--version", action="version", version=version("torchlocal"))
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(group: Any, name: str, run: Any, summary: str) -> Parser:
        # Abbreviations would break when a later version adds a flag.
        added = group.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    release = command(commands, "release", _release, "release coefficients of a data file")
    release.add_argument(
        "data",
        nargs="+",
        help="CSV, TSV or JSON Lines (plain, gz, bz2, xz or zip), Parquet, Feather, Stata, SPSS, SAS or xlsx; "
        "under torchrun, {rank} stands for the rank",
    )
    release.add_argument("--spec", required=True, help="TOML file with the model, ranges and levels")
    release.add_argument("--term", required=True, action="append", help='such as age or "arm[mail]"; may repeat')
    release.add_argument("--epsilon", required=True, type=float, help="total for all the terms")
    release.add_argument("--delta", required=True, type=float, help="total for all the terms")
    release.add_argument("--method", choices=["one-step", "certified"], default="one-step")
    release.add_argument("--ledger", help="charge this ledger, and refuse to overspend it")
    release.add_argument("--json", action="store_true", help="print a list with one object a term")
    release.add_argument("--seed", type=int, help="repeatable noise for experiments: NOT private")
    release.add_argument(
        "--timeout", type=count, default=1800, help="under torchrun, seconds to wait for other ranks (default 1800)"
    )

    planner = command(commands, "plan", _plan, "say what error to expect, without any data")
    planner.add_argument("--spec", required=True, help="TOML file with the model, ranges and levels")
    planner.add_argument("--n", "-n", required=True, type=count, help="number of complete rows")
    planner.add_argument("--epsilon", required=True, type=float)
    planner.add_argument("--delta", type=float, default=1e-6, help="default 1e-6")
    planner.add_argument("--term", action="append", help="terms to release together (default: each alone)")
    planner.add_argument("--rate", type=float, default=0.5, help="share of positive outcomes (default 0.5)")
    planner.add_argument("--residual-sd", type=float, help="spread of a linear or robust outcome")
    planner.add_argument("--json", action="store_true")

    actions = commands.add_parser("ledger", help="start or inspect a privacy budget").add_subparsers(
        required=True, metavar="ACTION"
    )
    create = command(actions, "create", lambda a: print(Ledger.create(a.file, a.epsilon, a.delta)), "start a ledger")
    create.add_argument("file")
    create.add_argument("--epsilon", required=True, type=float, help="total for all releases")
    create.add_argument("--delta", required=True, type=float, help="total for all releases")
    command(actions, "show", lambda a: print(Ledger(a.file)), "show what is spent and what is left").add_argument(
        "file"
    )
    return top


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    # A name that the terminal cannot show must not lose a result that has been paid for.
    getattr(sys.stdout, "reconfigure", dict)(errors="backslashreplace")
    try:
        arguments.run(arguments)
    except KeyboardInterrupt:
        print("torchlocal: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        print(f"torchlocal: error: {' '.join(_describe(error).splitlines())}", file=sys.stderr)
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, (ValueError, TypeError, RankFailure)) else f"{type(error).__name__}: {error}"


def _release(arguments: argparse.Namespace) -> None:
    with _ranks(arguments.timeout) as group:
        with group.together():
            paths = _shard(arguments.data, group)
            ledger = None if arguments.ledger is None or group.rank else Ledger(arguments.ledger)
        table = estimate(
            paths,
            arguments.spec,
            term=arguments.term,
            epsilon=arguments.epsilon,
            delta=arguments.delta,
            method=arguments.method,
            budget=ledger,
            seed=arguments.seed,
            distributed=group.size > 1,
        )
        if group.rank:
            return
        if not arguments.json:
            print(table)
            return
        print(json.dumps([_as_json(release) for release in table], indent=2))
        for note in (table[0].advice and f"refused: {table[0].advice}", not table[0].private and NOT_PRIVATE):
            if note:
                print(f"torchlocal: {note}", file=sys.stderr)


def _as_json(release: Release) -> dict[str, Any]:
    # JSON has no infinity, so an unbounded interval is null, like that of a refusal.
    bounded = release.std_error is not None and math.isfinite(release.std_error)
    low, high = release.interval() if bounded else (None, None)
    found = {
        "term": release.term,
        "value": release.value,
        "std_error": release.std_error if bounded else None,
        "ci_low": low,
        "ci_high": high,
    }
    found |= {"method": release.method, "epsilon": release.epsilon, "delta": release.delta}
    return found | ({"warning": release.warning} if release.warning else {})


@contextmanager
def _ranks(timeout: int) -> Iterator[Group]:
    """The processes that torchrun started, or this one alone."""
    if int(os.environ.get("WORLD_SIZE", "1")) < 2:
        yield Group()
        return
    dist.init_process_group("gloo", timeout=timedelta(seconds=timeout))
    try:
        yield Group(distributed=True)
    finally:
        dist.destroy_process_group()


def _shard(paths: list[str], group: Group) -> list[str]:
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
    found = plan(
        arguments.spec,
        n=arguments.n,
        epsilon=arguments.epsilon,
        delta=arguments.delta,
        term=arguments.term,
        rate=arguments.rate,
        residual_sd=arguments.residual_sd,
    )
    print(json.dumps(asdict(found), indent=2) if arguments.json else found)
