"""DP-SGD through Opacus, calibrated for one row replaced."""

import math
import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import nn

from baselines.common import Fit, read
from torchlocal import Domain, GLMLoss, checks
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.noise import NoiseSource

MAX_SLOPE = 1e15  # far beyond any clip, and a gradient with it still has a norm in float32
GRID: Mapping[str, Sequence[float]] = {
    "step": (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0),
    "clip": tuple(2.0**power for power in range(-10, 21)),
    "epochs": (1, 2, 5, 10, 20, 40, 80, 160, 320, 640, 1280),
    "batches": (1, 4, 16, 64, 256, 1024, 4096),
    "momentum": (0.0, 0.5, 0.9, 0.97, 0.99, 0.997, 0.999),
}


@dataclass(frozen=True)
class SgdSettings:
    """
    Attributes:
        step: the learning rate.
        clip: the clip, in units of √(number of parameters): a corner's norm in standard coordinates.
        epochs: expected passes over the rows.
        batches: steps in an epoch, so that the expected batch size is n/batches.
    """

    step: float = 0.1
    clip: float = 1.0
    epochs: int = 10
    batches: int = 16
    momentum: float = 0.9


# With many rows the noise of sampling batches outweighs that of privacy, and full batches do better.
STARTS = (SgdSettings(), SgdSettings(step=10.0, epochs=20, batches=1, momentum=0.0))


def replace_one_epsilon(multiplier: float, batches: int, epochs: int, delta: float, interval: float = 1e-4) -> float:
    """Opacus accounts for adding or removing a row. This is the ε, about twice that, for replacing one."""
    import dp_accounting as dp  # slow to import

    accountant = dp.pld.PLDAccountant(dp.NeighboringRelation.REPLACE_ONE, interval)
    step = dp.GaussianDpEvent(multiplier)
    accountant.compose(step if batches == 1 else dp.PoissonSampledDpEvent(1 / batches, step), batches * epochs)
    return float(accountant.get_epsilon(delta))


@lru_cache(maxsize=1024)
def noise_multiplier(epsilon: float, delta: float, batches: int, epochs: int) -> float:
    """Within about 0.2% of the least noise multiplier that is (ε, δ)-DP for one row replaced."""
    multiplier, best = 2 * math.sqrt(epochs / batches) / gaussian_mu(epsilon, delta), math.inf  # exact for one batch
    for attempt in range(100):
        found = replace_one_epsilon(multiplier, batches, epochs, delta, 5e-3 * epsilon / math.sqrt(batches * epochs))
        best = min(best, multiplier) if found <= epsilon else best
        if best < math.inf and (0.998 * epsilon <= found <= epsilon or attempt > 12):
            return best
        multiplier *= min(found / (0.999 * epsilon), 4) ** 0.7
    raise ValueError(f"no noise multiplier reaches epsilon={epsilon:g} at delta={delta:g}")


def poisson_sample(n: int, rate: float, random_bytes: Callable[[int], bytes]) -> np.ndarray:
    """Each of n indices with probability `rate` < 1. Drawing the gaps between them needs the fewest bytes."""
    chosen, last = [], -1.0
    while last < n:
        uniform = (np.frombuffer(random_bytes(8 * int(n * rate / 4 + 16)), np.uint64) + 1.0) / 2.0**64
        chosen.append(last + np.cumsum(np.floor(np.log(uniform) / math.log1p(-rate)) + 1))
        last = chosen[-1][-1]
    indices = np.concatenate(chosen)
    return indices[indices < n].astype(np.int64)


def dp_sgd(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    intercept: bool = True,
    seed: int | None = None,
    settings: SgdSettings = SgdSettings(),  # noqa: B008
) -> Fit:
    """The mean of the last half of the iterates, trained on columns standardised by the public domain.

    Opacus clips and steps. The noise and the batches are drawn here, since torch's generator keeps only 32 bits
    of its seed. Unseeded, both come from the operating system's randomness. The noise is added in floating point.
    """
    from opacus import GradSampleModule  # an optional dependency
    from opacus.optimizers import DPOptimizer

    epsilon, delta = checks.guarantee(epsilon, delta)
    epochs = checks.whole_number("epochs", settings.epochs, least=1)
    problem, rows = read(X, y, loss, domain, intercept)
    design, batches = problem.by_column().design, min(checks.whole_number("batches", settings.batches, least=1), rows.n)
    x, target = rows.gather()
    x = x.float()
    clip, steps = checks.positive("clip", settings.clip) * math.sqrt(design.size), epochs * batches
    source = NoiseSource(1 / noise_multiplier(epsilon, delta, batches, epochs), seed=seed)
    noise = x.new_tensor(source.gaussian(np.zeros((steps, design.size)), clip, 1.0) / (rows.n / batches))
    random_bytes = secrets.token_bytes if seed is None else np.random.default_rng([seed, 1]).bytes

    model = nn.Linear(design.size, 1, bias=False, device=x.device)  # the intercept is a column of x
    weight = nn.init.zeros_(model.weight)
    total = torch.zeros_like(weight, dtype=torch.float64)
    private = GradSampleModule(model, loss_reduction="sum")
    plain = torch.optim.SGD(model.parameters(), checks.positive("step", settings.step), settings.momentum)
    optimizer = DPOptimizer(
        plain, noise_multiplier=0, max_grad_norm=clip, expected_batch_size=None, loss_reduction="sum"
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Full backward hook")
        for step in range(steps):
            features, outcomes = x, target
            if batches > 1:
                index = torch.from_numpy(poisson_sample(rows.n, 1 / batches, random_bytes)).to(x.device)
                features, outcomes = x.index_select(0, index), target.index_select(0, index)
            optimizer.zero_grad()
            prediction = private(features)[:, 0]
            slope = problem.loss.slope(prediction.detach().double(), outcomes).nan_to_num(0.0)
            prediction.backward(slope.clamp(-MAX_SLOPE, MAX_SLOPE).float())
            optimizer.pre_step()
            weight.grad = weight.grad / (rows.n / batches) + noise[step]  # type: ignore[operator]
            plain.step()
            if step >= steps // 2:
                total += weight.detach()
    theta = design.to_standard.T @ (total[0] / (steps - steps // 2)).cpu().numpy()
    return Fit(tuple(theta.tolist()), "DP-SGD", epsilon, delta, seed is None)


def non_private_grid_search(
    error: Callable[[SgdSettings], float],
    grid: Mapping[str, Sequence[float]] = GRID,
    *,
    starts: Sequence[SgdSettings] = STARTS,
    exhaustive: bool = False,
    gain: float = 0.0,
) -> SgdSettings:
    """NOT PRIVATE, and not charged. The grid's settings with the least `error`.

    Unless `exhaustive`, it walks from each of `starts` to better neighbours, and keeps the best end. A neighbour that
    takes longer to run must be better by the fraction `gain`, and any other by a sixth of that. It differs in one
    setting, and perhaps in the step too, which trades against every other.
    """

    def settings_at(position: tuple[int, ...]) -> SgdSettings:
        chosen: dict[str, Any] = {name: grid[name][i] for name, i in zip(grid, position, strict=True)}
        return SgdSettings(**chosen)

    @cache
    def score(position: tuple[int, ...]) -> float:
        found = error(settings_at(position))
        return found if math.isfinite(found) else math.inf

    def around(position: tuple[int, ...], most: int) -> list[tuple[int, ...]]:
        options = (range(max(i - 1, 0), min(i + 2, len(grid[name]))) for name, i in zip(grid, position, strict=True))
        moves = ((p, {name for name, a, b in zip(grid, p, position, strict=True) if a != b}) for p in product(*options))
        return [p for p, moved in moves if len(moved) <= most and len(moved - {"step"}) < 2]

    if exhaustive:
        return settings_at(min(product(*(range(len(values)) for values in grid.values())), key=score))
    nearest = [tuple(int(np.argmin(np.abs(np.subtract(grid[k], getattr(start, k))))) for k in grid) for start in starts]

    def weighed(here: tuple[int, ...], position: tuple[int, ...]) -> float:
        new, old = settings_at(position), settings_at(here)
        return score(position) / (1 - gain if new.epochs > old.epochs or new.batches > old.batches else 1 - gain / 6)

    def walk(here: tuple[int, ...]) -> tuple[int, ...]:
        while True:
            bests = (min(around(here, most), key=partial(weighed, here)) for most in (1, 2))
            if (better := next((best for best in bests if weighed(here, best) < score(here)), None)) is None:
                return here
            here = better

    return settings_at(min(map(walk, nearest), key=score))


def edges(settings: SgdSettings, grid: Mapping[str, Sequence[float]] = GRID) -> list[str]:
    """The settings that lie at an end of the grid. One epoch, one batch and no momentum have nothing beyond them."""
    ends = {name: (values[-1], values[0])[: 1 + (name in ("step", "clip"))] for name, values in grid.items()}
    return [name for name in grid if getattr(settings, name) in ends[name]]
