"""Publish one regression coefficient with differential privacy."""

from torchlocal.certified.wrapper import LocalOutputPerturbation
from torchlocal.domains import Ball, Box, Domain, OneHot, Product
from torchlocal.losses import GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
from torchlocal.onestep.estimator import OneStep
from torchlocal.privacy.budget import Budget, BudgetExceeded
from torchlocal.privacy.ledger import Ledger
from torchlocal.results import Certificate, Release, ReleaseTable
from torchlocal.rows import RankFailure
from torchlocal.tables.estimate import estimate
from torchlocal.tables.plan import plan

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
    "Product",
    "RankFailure",
    "Release",
    "ReleaseTable",
    "RobustLoss",
    "SquaredLoss",
    "estimate",
    "plan",
]
