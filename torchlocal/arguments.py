"""The flags of the `torchlocal` command."""

import argparse
import csv
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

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
    """Its result's `command` names the command."""
    top = Parser(prog="torchlocal", description="Publish regression coefficients with differential privacy.")
    top.add_argument("--version", action="version", version=version("torchlocal"))
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(group: Any, name: str, summary: str) -> Parser:
        # Abbreviations would break when a later version adds a flag.
        added = group.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(command=name)
        return added

    release = command(commands, "release", "release coefficients of a data file")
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

    planner = command(commands, "plan", "say what error to expect, without any data")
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
    create = command(actions, "create", "start a ledger")
    create.add_argument("file")
    create.add_argument("--epsilon", required=True, type=float, help="total for all releases")
    create.add_argument("--delta", required=True, type=float, help="total for all releases")
    command(actions, "show", "show what was spent on what, and what is left").add_argument("file")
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


def regress_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """What would keep the result from being shown or saved is raised here, before the charge."""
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
