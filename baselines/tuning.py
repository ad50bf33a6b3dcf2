"""NOT PRIVATE: a search for DP-SGD's best settings, on a model of it that makes many runs at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from baselines.common import read
from baselines.dpsgd import GRID, STARTS, SgdSettings, non_private_grid_search
from torchlocal import Domain, GLMLoss
from torchlocal.checks import Array
from torchlocal.privacy.calibration import gaussian_mu

GAIN = 0.03  # a smaller one is chance, and would lead on to ever more epochs
FINE = {**GRID, "clip": tuple(2.0 ** (power / 2) for power in range(-20, 41))}  # the error is steep in the clip
PATIENT = SgdSettings(step=1.0, epochs=40, batches=4)  # suits an ill-conditioned design


def non_private_best_settings(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    target: Array,
    intercept: bool = True,
    coordinate: int | None = None,
    scales: Array | float = 1.0,
    runs: int = 16,
    stacked: bool = False,
    starts: Sequence[SgdSettings] = (*STARTS, PATIENT),
) -> SgdSettings:
    """NOT PRIVATE, and not charged. Those that bring a coordinate, or the whole vector, nearest the raw `target`.

    Args:
        scales: the unit of each coefficient's error.
        stacked: the rows are `runs` samples of one size, one after another, and `target` may have a row for each.
            Else all runs share the rows, and the search can pick a clip whose bias happens to vanish on just those.
    """
    problem, rows = read(X, y, loss, domain, intercept)
    x, outcomes = rows.gather()
    samples, to_standard = runs if stacked else 1, problem.by_column().design.to_standard
    if rows.n % samples:
        raise ValueError(f"{rows.n} rows cannot be {runs} samples of one size")
    within_samples = np.random.default_rng(0).permuted(np.arange(rows.n).reshape(samples, -1), axis=1)
    order = torch.from_numpy(within_samples).to(x.device)
    x, outcomes, chosen = x[order].float(), outcomes[order].float(), slice(None) if coordinate is None else coordinate

    @cache
    def error(settings: SgdSettings) -> float:
        ends = modelled_runs(x, outcomes, problem.loss, settings, gaussian_mu(epsilon, delta), runs)
        with np.errstate(all="ignore"):  # a step that is too long diverges
            return float(np.linalg.norm(((ends @ to_standard - target) / scales)[:, chosen]))

    # An unbounded slope has the outcome's units, and so must the clip.
    unit = 1.0 if math.isfinite(problem.loss.max_slope) else float(outcomes.std())
    rough = non_private_grid_search(error, starts=[replace(s, clip=s.clip * unit) for s in starts], gain=GAIN)
    return non_private_grid_search(error, FINE, starts=[rough], gain=GAIN)


def modelled_runs(x: Tensor, y: Tensor, loss: GLMLoss, settings: SgdSettings, mu: float, runs: int) -> Array:
    """`dp_sgd`'s standard θ for each run, on one sample of shuffled standard rows or on one for each run.

    Every call has the same random numbers. A batch is a random stretch of the rows, and the noise is that of
    the accountant's Gaussian limit.
    """
    (samples, n, size), generator = x.shape, np.random.default_rng(1)
    batches = min(int(settings.batches), n)
    length, steps, clip = n // batches, int(settings.epochs) * batches, settings.clip * math.sqrt(size)
    std = 2 * clip * math.sqrt(settings.epochs / batches) / mu
    noise = x.new_tensor(std * generator.standard_normal((steps, runs, size)))
    firsts = torch.from_numpy(generator.integers(n, size=(steps, runs))).to(x.device)
    parts, owners = [x, y, clip / x.norm(dim=2).clamp(min=1e-30)], torch.arange(runs, device=x.device) % samples
    stretches = [torch.cat([part, part[:, :length]], 1).unfold(1, length, 1).movedim(-1, 2) for part in parts]
    theta, velocity, total = x.new_zeros(3, runs, size)
    for step in range(steps):
        rows, outcomes, limits = parts if batches == 1 else (each[owners, firsts[step]] for each in stretches)
        t = theta.view(len(rows), -1, size) @ rows.mT
        slopes = loss.slope(t.ravel(), outcomes[:, None].expand_as(t).ravel()).view_as(t)
        gradient = (slopes.clamp_(-limits[:, None], limits[:, None]) @ rows).view(runs, size)
        velocity = settings.momentum * velocity + (gradient + noise[step]) / length
        theta = theta - settings.step * velocity
        total = total + theta * (step >= steps // 2)
    return (total / (steps - steps // 2)).double().numpy(force=True)
