"""The paper's releases for quasi-self-concordant GLMs: `analysis="paper"`."""

import math

import numpy as np

from torchlocal.call import Call
from torchlocal.checks import Array
from torchlocal.glm import precision
from torchlocal.glm.fit import fit
from torchlocal.glm.matrices import invert
from torchlocal.glm.problem import Problem, Targets
from torchlocal.glm.region import norm
from torchlocal.glm.solver import Point
from torchlocal.paper import accounting, ladder
from torchlocal.paper.bounds import PaperBounds, exponent
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Certificate, Release
from torchlocal.rows import Rows

UNSTABLE = "the certified smallest eigenvalue is too small for condition (C1). "
IMPRECISE = "nothing certifies that the predictions are small enough for float64. "
RATIO = "the certified eigenvalues fail the ratio test. "
REMEDY = "Use more rows, a larger epsilon or an l2 penalty, or the default analysis, which needs far fewer rows"


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(epsilon=epsilon, delta=delta)


class Spectrum:
    """A fit's extreme eigenvalues, without λreg, and their private bounds. Only what `certify_*` returns is private."""

    def __init__(self, problem: Problem, bounds: PaperBounds, point: Point | None) -> None:
        self.bounds, self._ladder = bounds, ladder.Ladder(bounds.lower_recursion())
        self._problem, base, design = problem, bounds.base, problem.design
        self.smallest, self.largest, self._cap = 0.0, bounds.ceiling, 0.0
        if point is not None and not precision.hides_rows(bounds.regularisation, base.b * bounds.r**2, base.n):
            with np.errstate(all="ignore"):  # a warning would depend on the rows
                self.smallest = max(design.min_eigenvalue(point.hessian) - bounds.regularisation, 0.0)
                self.largest = max(design.max_eigenvalue(point.hessian) - bounds.regularisation, 0.0)
            softness = 1.2 * (2 * base.c * base.g / base.b + 1)  # at least τ times the count
            self._cap = precision.prediction_cap(problem, base.n, design.reach(point.theta), softness)

    def objection(self, smallest: float, steps: int) -> str | None:
        """Why a certified λmin and count do not allow going on, or None."""
        bounds, problem = self.bounds, self._problem
        if not bounds.stable(smallest):
            return UNSTABLE
        if steps == 0:  # (C1) then rests on the penalty alone, which must also keep every fit within float64
            furthest = problem.design.reach(problem.centre) + bounds.base.g * bounds.r**2 / bounds.regularisation
            if furthest > precision.prediction_limit(problem, bounds.base.n):
                return IMPRECISE
        return None

    def lower_count(self) -> int:
        """The steps from λmin to 0, of sensitivity 1."""
        return int(min(self._ladder.count(self.smallest), self._cap))

    def certify_min(self, noise: NoiseSource, epsilon: float, delta: float) -> tuple[float, int]:
        steps = ladder.safe_steps(noise, self.lower_count(), epsilon, delta)
        return min(self._ladder.rung(steps), self.bounds.ceiling), steps

    def certify_max(self, noise: NoiseSource, smallest: float, epsilon: float, delta: float) -> float:
        """Needs a certified `smallest` that satisfies (C1)."""
        steps = ladder.safe_steps(noise, self.bounds.upper_count(self.largest, smallest), epsilon, delta)
        return self.bounds.upper_rung(steps, smallest)


def certificate(bounds: PaperBounds, smallest: float, steps: float, largest: float | None = None) -> Certificate:
    low = smallest + bounds.regularisation
    high = None if largest is None else largest + bounds.regularisation
    return Certificate(low, bounds.r**2 / low if low else math.inf, float(steps), high)


def release_direction(call: Call, problem: Problem, rows: Rows, start: Array, targets: Targets) -> Release:
    each, design, name = accounting.stage(call.epsilon, call.delta, True), problem.design, targets.names[0]
    if found := precision.obstacle(problem, rows.n):
        return call.decline(name, found)
    noise, point = call.charge(1 / each.sigma, 2 * each.epsilon), fit(problem, rows, start)
    bounds = PaperBounds.of(problem, rows.n, exponent(design))
    spectrum = Spectrum(problem, bounds, point)

    smallest, steps = spectrum.certify_min(noise, each.epsilon, each.delta)
    if objection := spectrum.objection(smallest, steps):
        return call.release(
            name, None, "refused", certificate=certificate(bounds, smallest, steps), advice=objection + REMEDY
        )
    largest = spectrum.certify_max(noise, smallest, each.epsilon, each.delta)
    certified = certificate(bounds, smallest, steps, largest)
    if bounds.ratio(smallest, largest) > each.max_ratio:
        return call.release(name, None, "refused", certificate=certified, advice=RATIO + REMEDY)

    length = norm(targets.directions[0], 2)
    u = design.to_standard @ (targets.directions[0] / length)
    # The fallbacks below act only when a certificate is wrong, which δ covers. They keep that case from raising.
    inverse = invert(point.hessian) if point else None
    influence = np.zeros(design.size) if inverse is None else design.to_standard.T @ inverse @ u
    modulus = bounds.modulus(influence, max(spectrum.smallest, bounds.lower_step(smallest)))
    value = noise.gaussian(u @ point.offset if point else 0.0, modulus, 1.0) + u @ problem.centre
    return call.release(name, length * float(value), "certified", certificate=certified)


def release_vector(call: Call, problem: Problem, rows: Rows, start: Array) -> Release:
    if found := precision.obstacle(problem, rows.n):
        return call.decline("all", found)
    each, to_raw = accounting.stage(call.epsilon, call.delta, False), problem.design.to_standard.T
    noise, point = call.charge(1 / each.sigma, each.epsilon), fit(problem, rows, start)
    bounds = PaperBounds.of(problem, rows.n)
    spectrum = Spectrum(problem, bounds, point)
    smallest, steps = spectrum.certify_min(noise, each.epsilon, each.delta)
    certified = certificate(bounds, smallest, steps)
    if objection := spectrum.objection(smallest, steps):
        return call.release("all", None, "refused", certificate=certified, advice=objection + REMEDY)
    shift = bounds.parameter_change(smallest)
    offset = to_raw @ point.offset if point else np.zeros(len(to_raw))
    theta = noise.gaussian(offset, shift, 1.0) + to_raw @ problem.centre
    return call.release(
        "all", tuple(theta.tolist()), "certified", noise_std=noise.std(shift, 1.0), certificate=certified
    )
