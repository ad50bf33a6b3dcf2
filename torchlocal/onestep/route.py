"""Route 2 from end to end."""

import math

from torchlocal.call import Call
from torchlocal.glm.problem import Problem, Targets
from torchlocal.onestep import final
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Certificate, Release
from torchlocal.rows import Rows


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(mu=gaussian_mu(epsilon, delta))


def predicted_inflation(problem: Problem, n: int, noise: NoiseSource) -> float:
    """The route's error over that of an oracle with the same budget: a cautious envelope of the measured errors."""
    return 1.4 + 3 / _ease(problem, n, noise)


def estimates(problem: Problem, rows: Rows, noise: NoiseSource, targets: Targets) -> list[final.Estimate]:
    """Spend all that `noise` has left on a pilot, and on steps along each direction. The results are in raw units."""
    asker, problem = Asker(rows, noise), problem.by_column()
    directions, lengths = targets.standard(problem.design)
    fraction = min(max(0.5 * (17 / _ease(problem, rows.n, noise)) ** 0.38, 0.05), 0.5)
    found = final.estimates(asker, Pilot(asker, problem, noise.left * fraction), directions)
    return [
        final.Estimate(k * e.value, k * e.noise_std, k * e.sampling_std, k * e.pilot_std, e.warning)
        for k, e in zip(lengths.tolist(), found, strict=True)
    ]


def releases(
    call: Call,
    problem: Problem,
    rows: Rows,
    noise: NoiseSource,
    targets: Targets,
    certificate: Certificate | None = None,
) -> list[Release]:
    return [
        call.release(
            name,
            estimate.value,
            "one-step",
            noise_std=estimate.noise_std,
            std_error=estimate.std_error,
            warning=estimate.warning,
            certificate=certificate,
        )
        for name, estimate in zip(targets.names, estimates(problem, rows, noise, targets), strict=True)
    ]


def vector_release(
    call: Call, problem: Problem, rows: Rows, noise: NoiseSource, certificate: Certificate | None = None
) -> Release:
    """The raw θ of a pilot that has nearly all that is left."""
    problem = problem.by_column()
    pilot = Pilot(Asker(rows, noise), problem, 0.9 * noise.left)
    doubtful = pilot.travelling or pilot.second_order_error() > 0.5 * pilot.error
    theta, warning = problem.design.to_standard.T @ pilot.theta, final.UNCONVERGED if doubtful else None
    return call.release("all", tuple(theta.tolist()), "one-step", certificate=certificate, warning=warning)


def _ease(problem: Problem, n: int, noise: NoiseSource) -> float:
    """n·μ/d^1.5 for the μ that is left: the public measure of how well a noisy Hessian can be resolved."""
    return n * noise.mu * math.sqrt(noise.left) / problem.design.size**1.5
