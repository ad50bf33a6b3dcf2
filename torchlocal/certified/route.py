"""Route 1 from end to end: the fit, its certificate, and the choice to release, fall back or refuse."""

import math

from torchlocal.call import Call
from torchlocal.certified.mechanism import CertifiedFit
from torchlocal.checks import Array
from torchlocal.fit import fit
from torchlocal.onestep import route as onestep
from torchlocal.privacy.budget import Cost
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.problem import Problem, Targets
from torchlocal.results import Release
from torchlocal.rows import Rows

FAILURE_SHARE = 0.2  # of δ, for the chance that a noisy bound is on the wrong side
INTERVAL_SHARE = 0.15  # of μ², for the sampling error
MAX_INFLATION = 20.0  # noise this many times the oracle's is not worth releasing


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(mu=gaussian_mu(epsilon, delta * (1 - FAILURE_SHARE)), delta=delta * FAILURE_SHARE)


def release_directions(
    call: Call, problem: Problem, rows: Rows, start: Array | None, targets: Targets, fallback: bool, interval: bool
) -> list[Release]:
    noise, count = call.charge(), len(targets.names)
    certified = CertifiedFit(problem, rows.n, fit(problem, rows, start), noise, call.cost.delta, count)
    certificate, left = certified.certificate, noise.left
    share = (left - INTERVAL_SHARE * interval) / count
    inflation = certified.plan(share).inflation
    # Route 2 needs no separate share for its interval.
    rival = onestep.predicted_inflation(problem, rows.n, noise) * math.sqrt(share * count / left)
    if fallback and inflation > min(rival, MAX_INFLATION):
        return onestep.releases(call, problem, rows, noise, targets, certificate)
    if inflation > MAX_INFLATION:
        advice = certified.advice(share)
        return [call.release(name, None, "refused", certificate=certificate, advice=advice) for name in targets.names]

    directions, lengths = targets.standard(problem.design)
    values = [certified.release_direction(u, share) for u in directions]
    spreads = onestep.estimates(problem, rows, noise, directions) if interval else [None] * count
    return [
        call.release(
            name,
            length * value,
            "certified",
            noise_std=length * std,
            std_error=spread and length * math.hypot(std, spread.sampling_std),
            warning=spread and spread.warning and "the standard error rests on a pilot fit that may not have converged",
            certificate=certificate,
        )
        for name, length, (value, std), spread in zip(targets.names, lengths.tolist(), values, spreads, strict=True)
    ]


def release_vector(call: Call, problem: Problem, rows: Rows, start: Array, fallback: bool) -> Release:
    noise = call.charge()
    certified = CertifiedFit(problem, rows.n, fit(problem, rows, start), noise, call.cost.delta, 0)
    certificate = certified.certificate
    # Below this, half or more of the certified eigenvalue has typically gone to the certificate's own margin.
    if fallback and certificate.stability < certified.margin:
        theta, warning = onestep.whole_vector(problem, rows, noise)
        return call.release("all", tuple(theta.tolist()), "one-step", certificate=certificate, warning=warning)
    if math.isinf(certificate.leverage):
        return call.release("all", None, "refused", certificate=certificate, advice=certified.advice(noise.left))
    theta, std = certified.release_vector(noise.left)
    return call.release("all", tuple(theta.tolist()), "certified", noise_std=std, certificate=certificate)
