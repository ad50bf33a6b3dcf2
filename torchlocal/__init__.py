"""Publish one regression coefficient with differential privacy."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchlocal.formulas.regress import regress
    from torchlocal.glm.domains import Ball, Box, Domain, OneHot, Product
    from torchlocal.glm.families import PoissonLoss, ProbitLoss
    from torchlocal.glm.losses import GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
    from torchlocal.onestep.estimator import OneStep
    from torchlocal.privacy.budget import Budget, BudgetExceeded
    from torchlocal.privacy.ledger import Ledger
    from torchlocal.results import Certificate, Release, ReleaseTable
    from torchlocal.rows import RankFailure
    from torchlocal.tables.estimate import estimate
    from torchlocal.tables.plan import plan
    from torchlocal.wrapper.facade import LocalOutputPerturbation

# Each name is imported on first use, so that the command line needs no torch to show its help or a ledger.
_HOMES = {
    "formulas.regress": "regress",
    "glm.domains": "Ball Box Domain OneHot Product",
    "glm.families": "PoissonLoss ProbitLoss",
    "glm.losses": "GLMLoss LogisticLoss RobustLoss SquaredLoss",
    "onestep.estimator": "OneStep",
    "privacy.budget": "Budget BudgetExceeded",
    "privacy.ledger": "Ledger",
    "results": "Certificate Release ReleaseTable",
    "rows": "RankFailure",
    "tables.estimate": "estimate",
    "tables.plan": "plan",
    "wrapper.facade": "LocalOutputPerturbation",
}

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "BudgetExceeded",
    "Certificate",
    "Domain",
    "GLMLoss",
    "Ledger",
    "LocalOutputPerturbation",
    "LogisticLoss",
    "OneHot",
    "OneStep",
    "PoissonLoss",
    "ProbitLoss",
    "Product",
    "RankFailure",
    "Release",
    "ReleaseTable",
    "RobustLoss",
    "SquaredLoss",
    "estimate",
    "plan",
    "regress",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(import_module(f"{__name__}.{home}"), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
