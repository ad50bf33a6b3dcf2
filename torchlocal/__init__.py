"""Publish one regression coefficient with differential privacy."""

import sys

from torchlocal.formulas.regress import regress
from torchlocal.glm import domains, losses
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

# Pickled losses and domains of the first release name these modules.
sys.modules.update({f"{__name__}.domains": domains, f"{__name__}.losses": losses})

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
