"""The `torchlocal` command."""

import argparse
import csv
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

from torchlocal import Ledger, RankFailure, Release, ReleaseTable, estimate, plan, regress
from torchlocal.results import NOT_PRIVATE
from torchlocal.rows import Group

EXAMPLE = """example:
  torchlocal release study.csv --formula "voted ~ arm + age" --model logistic \\
      --term "arm[T.mail]" --epsilon 1 --delta 1e-6"""
COLUMN_OPTIONS = {
    "person": "whose row it is; all of a person's rows are protected together",
    "weights": "sampling weights",
    "cluster": "public groups, such as schools, by which to cluster the errors",
    "offset": "added to a poisson model's log rate",
    "exposure": "multiplies a poisson model's rate",
}
FILE_OPTIONS = {
    "decimal": '"." or ","',
    "date_order": "dmy or mdy",
    "percent": "points or fraction",
    "encoding": "of a text file",
    "delimiter": "of a text file",
    "sheet": "of a workbook",
}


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
    for each in (top, release):
        each.epilog, each.formatter_class = EXAMPLE, argparse.RawDescriptionHelpFormatter
    release.add_argument(
        "data",
        nargs="+",
        help="CSV, TSV or JSON Lines (plain, gz, bz2, xz or zip), Parquet, Feather, Stata, SPSS, SAS or xlsx; "
        "under torchrun, {rank} stands for the rank",
    )
    described = release.add_mutually_exclusive_group(required=True)
    described.add_argument("--formula", help='such as "log(wage) ~ union + educ + C(region)"')
    described.add_argument("--spec", help="in place of a formula, a TOML file with the model, ranges and levels")
    release.add_argument("--term", required=True, action="append", help='such as age or "arm[T.mail]"; may repeat')
    release.add_argument("--epsilon", required=True, type=float, help="total for all the terms")
    release.add_argument("--delta", required=True, type=float, help="total for all the terms")
    release.add_argument("--method", choices=["one-step", "certified"], default="one-step")
    release.add_argument("--ledger", help="charge this ledger, and refuse to overspend it")
    release.add_argument("--json", action="store_true", help="print a list with one object a term")
    release.add_argument("--ratios", action="store_true", help="print odds ratios or rate ratios")
    release.add_argument("--save", metavar="FILE", help="also keep the whole table in a new JSON file")
    release.add_argument("--seed", type=int, help="repeatable noise for experiments: NOT private")
    release.add_argument(
        "--timeout", type=count, default=1800, help="under torchrun, seconds to wait for other ranks (default 1800)"
    )
    _formula_options(release.add_argument_group("with --formula"))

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
    command(
        actions, "show", lambda a: print(Ledger(a.file).summary()), "show what was spent on what, and what is left"
    ).add_argument("file")
    return top


def _formula_options(group: Any) -> None:
    group.add_argument("--model", help="linear (the default), logistic, probit, poisson or robust")
    group.add_argument("--marginal", action="store_true", default=None, help="release average marginal effects")
    group.add_argument("--statistics", action="store_true", default=None, help="also the count of rows, and R-squared")
    group.add_argument(
        "--range", action="append", type=_named, metavar="COLUMN=LOW,HIGH", help="public bounds; may repeat"
    )
    group.add_argument(
        "--levels", action="append", type=_named, metavar="COLUMN=A,B,...", help="the first is the reference"
    )
    for name, summary in COLUMN_OPTIONS.items():
        group.add_argument(f"--{name}", metavar="COLUMN", help=summary)
    group.add_argument("--scale", type=float, help="of a typical residual, for the robust model (default 1)")
    group.add_argument("--missing", action="append", metavar="VALUE", help="a code for no value; may repeat")
    for name, summary in FILE_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=summary)


def _named(text: str) -> tuple[str, list[str]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write the column, = and then values with commas between them")
    return name, next(csv.reader([values], skipinitialspace=True), [])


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
            options = _options(arguments)
        shared = {name: getattr(arguments, name) for name in ("term", "epsilon", "delta", "method", "seed")}
        shared |= {"budget": ledger, "distributed": group.size > 1}
        if arguments.spec is None:
            table = regress(arguments.formula, paths, **shared, **options)
        else:
            table = estimate(paths, arguments.spec, **shared)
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
        for note in (table[0].advice and f"refused: {table[0].advice}", not table[0].private and NOT_PRIVATE):
            if note:
                print(f"torchlocal: {note}", file=sys.stderr)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `regress`. What would keep the result from being shown or saved is raised here, before the charge."""
    names = ("model", "marginal", "statistics", "range", "levels", "scale", "missing", *COLUMN_OPTIONS, *FILE_OPTIONS)
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if given and arguments.spec is not None:
        raise ValueError(f"--{next(iter(given)).replace('_', '-')} goes with --formula, and not with --spec")
    if arguments.ratios and (arguments.json or arguments.marginal or arguments.model == "probit"):
        raise ValueError("--ratios does not go with --json, --marginal or the probit model")
    if arguments.save and (os.path.lexists(arguments.save) or not os.access(Path(arguments.save).parent, os.W_OK)):
        raise ValueError(f"--save needs a new file in a folder that can be written to, and {arguments.save} is not")
    ranges = {name: [_number_or_text(end) for end in ends] for name, ends in given.pop("range", [])}
    return given | {"ranges": ranges, "levels": dict(given.get("levels", []))}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _as_json(release: Release, table: ReleaseTable) -> dict[str, Any]:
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
