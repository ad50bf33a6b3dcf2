"""Other ways to a private coefficient, for comparison at the same replace-one (ε, δ).

Each is called as `method(X, y, loss, domain, *, epsilon, delta, intercept=True, seed=None, ...)` and returns a Fit.
"""

from baselines.adassp import adassp
from baselines.common import Fit
from baselines.dpsgd import SgdSettings, dp_sgd, non_private_grid_search
from baselines.naive import naive_output_perturbation
from baselines.objective import non_private_best_share, objective_perturbation
from baselines.oracle import non_private_fit, non_private_oracle
from baselines.tuning import non_private_best_settings

__all__ = [
    "Fit",
    "SgdSettings",
    "adassp",
    "dp_sgd",
    "naive_output_perturbation",
    "non_private_best_settings",
    "non_private_best_share",
    "non_private_fit",
    "non_private_grid_search",
    "non_private_oracle",
    "objective_perturbation",
]
