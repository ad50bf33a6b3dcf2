"""The certified method from end to end: the fit, its certificate, and the choice to release, fall back or refuse."""

import math
from functools import partial

from torchlocal.call import Call
from torchlocal.certified.mechanism import CertifiedFit
from torchlocal.checks import Array
from torchlocal.glm.fit import fit
from torchlocal.glm.precision import obstacle
from torchlocal.glm.problem import Problem, Targets
from torchlocal.onestep import route as onestep
from torchlocal.onestep.diagnosis import joined
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.composition import Cost
from torchlocal.results import Release, ReleaseTable
from torchlocal.rows import Rows

FAILURE_SHARE = 0.2  # of δ, for the chance that a noisy bound is on the wrong side
INTERVAL_SHARE = 0.15  # of μ², for the sampling error
MAX_INFLATION = 20.0  # noise this many times the oracle's is not worth releasing
UNSURE = "the standard error is itself uncertain at this epsilon, though the value is not affected; use more rows"


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(mu=gaussian_mu(epsilon, delta * (1 - FAILURE_SHARE)), delta=delta * FAILURE_SHARE)


def release_directions(
    call: Call, problem: Problem, rows: Rows, start: Array | None, targets: Targets, fallback: bool, interval: bool
) -> ReleaseTable:
    if found := obstacle(problem, rows.n):
        if fallback:
            return onestep.releases(call, problem, rows, call.charge(), targets)
        return ReleaseTable(tuple(call.decline(name, found) for name in targets.names))
    noise, count = call.charge(), len(targets.names)
    certified = CertifiedFit(problem, rows.n, fit(problem, rows, start), noise, call.cost.delta, count)
    certificate, left = certified.certificate, noise.left
    share = (left - INTERVAL_SHARE * interval) / count
    inflation = certified.plan(share).inflation
    # The one-step method needs no separate share for its interval.
    rival = onestep.predicted_inflation(problem, rows.n, noise) * math.sqrt(share * count / left)
    if fallback and inflation > min(rival, MAX_INFLATION):
        return onestep.releases(call, problem, rows, noise, targets, certificate)
    if inflation > MAX_INFLATION:
        advice = certified.advice(share)
        refuse = partial(call.release, value=None, method="refused", certificate=certificate, advice=advice)
        return ReleaseTable(tuple(map(refuse, targets.names)))

    directions, lengths = targets.standard(problem.design)
    values = [certified.release_direction(u, share) for u in directions]
    spread_of = onestep.find(problem, rows, noise, targets) if interval else None
    spreads = spread_of.estimates if spread_of else [None] * count
    releases = [
        call.release(
            name,
            length * value,
            "certified",
            noise_std=length * std,
            std_error=spread and math.hypot(length * std, spread.sampling_std),
            warning=spread and joined(spread.faults + [UNSURE] * bool(spread.doubts)),
            certificate=certificate,
        )
        for name, length, (value, std), spread in zip(targets.names, lengths.tolist(), values, spreads, strict=True)
    ]
    return spread_of.table(releases, targets) if spread_of else ReleaseTable(tuple(releases))


def release_vector(call: Call, problem: Problem, rows: Rows, start: Array, fallback: bool) -> Release:
    if found := obstacle(problem, rows.n):
        return onestep.vector_release(call, problem, rows, call.charge()) if fallback else call.decline("all", found)
    noise = call.charge()
    certified = CertifiedFit(problem, rows.n, fit(problem, rows, start), noise, call.cost.delta, 0)
    certificate = certified.certificate
    # Below this, half or more of the certified eigenvalue has typically gone to the certificate's own margin.
    if fallback and (certificate.stability < certified.margin or math.isinf(certificate.leverage)):
        return onestep.vector_release(call, problem, rows, noise, certificate)
    if math.isinf(certificate.leverage):
        return call.release("all", None, "refused", certificate=certificate, advice=certified.advice(noise.left))
    theta, std = certified.release_vector(noise.left)
    return call.release("all", tuple(theta.tolist()), "certified", noise_std=std, certificate=certificate)
