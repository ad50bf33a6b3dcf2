"""The algorithms of Asi, Duchi and Talwar, "On Privately Estimating a Single Parameter", corrected."""

from torchlocal.paper.accounting import paper_sigma
from torchlocal.paper.blocks import (
    TestedRelease,
    inverse_sensitivity,
    private_lower_bound,
    propose_test_release,
    recursion_increments,
)
from torchlocal.paper.diagnostics import non_private_sensitivity
from torchlocal.paper.eigenvalues import EigenvalueBounds, private_eigenvalues, private_min_eigenvalue
from torchlocal.paper.ladder import Recursion
from torchlocal.paper.smooth import SmoothOutputPerturbation
from torchlocal.privacy.calibration import gaussian_mu

__all__ = [
    "EigenvalueBounds",
    "Recursion",
    "SmoothOutputPerturbation",
    "TestedRelease",
    "gaussian_mu",
    "inverse_sensitivity",
    "non_private_sensitivity",
    "paper_sigma",
    "private_eigenvalues",
    "private_lower_bound",
    "private_min_eigenvalue",
    "propose_test_release",
    "recursion_increments",
]
