"""Route 2 from end to end."""

import math

from torchlocal.call import Call
from torchlocal.checks import Array
from torchlocal.onestep import final
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker
from torchlocal.privacy.budget import Cost
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.noise import NoiseSource
from torchlocal.problem import Problem, Targets
from torchlocal.results import Certificate, Release
from torchlocal.rows import Rows


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(mu=gaussian_mu(epsilon, delta))


def predicted_inflation(problem: Problem, n: int, noise: NoiseSource) -> float:
    """The route's error over that of an oracle with the same budget: a cautious envelope of the measured errors."""
    return 1.4 + 3 / _ease(problem, n, noise)


def estimates(problem: Problem, rows: Rows, noise: NoiseSource, directions: Array) -> list[final.Estimate]:
    """Spend all that `noise` has left on a pilot, and on steps along each standard direction."""
    asker = Asker(rows, noise)
    fraction = min(max(0.5 * (17 / _ease(problem, rows.n, noise)) ** 0.38, 0.05), 0.5)
    return final.estimates(asker, Pilot(asker, problem, noise.left * fraction), directions)


def releases(
    call: Call,
    problem: Problem,
    rows: Rows,
    noise: NoiseSource,
    targets: Targets,
    certificate: Certificate | None = None,
) -> list[Release]:
    directions, lengths = targets.standard(problem.design)
    found = estimates(problem, rows, noise, directions)
    return [
        call.release(
            name,
            length * estimate.value,
            "one-step",
            noise_std=length * estimate.noise_std,
            std_error=length * estimate.std_error,
            warning=estimate.warning,
            certificate=certificate,
        )
        for name, length, estimate in zip(targets.names, lengths.tolist(), found, strict=True)
    ]


def whole_vector(problem: Problem, rows: Rows, noise: NoiseSource) -> tuple[Array, str | None]:
    """(the raw θ of a pilot that has nearly all that is left, a warning or None)."""
    pilot = Pilot(Asker(rows, noise), problem, 0.9 * noise.left)
    doubtful = pilot.travelling or pilot.second_order_error() > 0.5 * pilot.error
    return problem.design.to_standard.T @ pilot.theta, final.UNCONVERGED if doubtful else None


def _ease(problem: Problem, n: int, noise: NoiseSource) -> float:
    """n·μ/d^1.5 for the μ that is left: the public measure of how well a noisy Hessian can be resolved."""
    return n * noise.mu * math.sqrt(noise.left) / problem.design.size**1.5
