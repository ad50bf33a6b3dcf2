"""Where the pilot begins: the columns' means, spreads and kinds, which undo raw units."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.design import Design
from torchlocal.onestep import queries
from torchlocal.onestep.queries import Asker


def discrete_spans(asker: Asker, design: Design, share: float) -> Array:
    """A diagonal matrix of each column's squared span if it nearly always sits at a bound or 0, as indicators do."""
    d = design.features
    anchors = (np.array([*design.domain.bounds(), np.zeros(d)]) - design.shift) / design.scale

    def inputs(x: Tensor, y: Tensor) -> list[tuple[Tensor, ...]]:
        low, high, zero = ((x[:, :d] - anchor).abs_() < 1e-7 for anchor in x.new_tensor(anchors))
        dropped = x[:, d:].sum(1, keepdim=True) == 0 if design.intercept else False
        return [(~(low | high | zero | dropped),)]

    between = asker.ask([queries.flag_sum(d, share)], inputs)[0]
    discrete = between.mean < max(0.05, min(2.5 * between.std, 0.5))
    return np.diag(np.r_[discrete * (anchors[1] - anchors[0]) ** 2, 0][: design.size])


def second_moment(asker: Asker, design: Design, share: float) -> Array:
    """A rough E[zzᵀ], from each column's mean and mean absolute deviation.

    Absolute deviations reveal a narrow column at a far smaller cost than squares do.
    """
    d, domain = design.features, design.domain
    low, high = domain.bounds()
    span = high - low
    stretch = design.scale / span  # from standard coordinates to those in which the domain's box is a unit cube
    query = queries.cube_sum(domain.relative_diameter(), share / 2)

    def ask_about(point: Array, absolute: bool) -> queries.Answer:
        def inputs(x: Tensor, y: Tensor) -> list[tuple[Tensor, ...]]:
            gaps = torch.addcmul(x.new_tensor((design.shift - point) / span), x[:, :d], x.new_tensor(stretch))
            return [(gaps.abs_() if absolute else gaps, x[:, d] if design.intercept else torch.ones_like(y))]

        return asker.ask([query], inputs)[0]

    centre = domain.moments()[0]
    first = ask_about(centre, absolute=False)
    kept = 1.0 if first.mean[d] > 0.5 - 3 * first.std else max(2 * first.mean[d], 4 * first.std)
    mean = domain.project(centre + span * first.mean[:d] / kept).numpy()
    second = ask_about(mean, absolute=True)

    blur = min(second.std / kept, 0.25)
    level = np.clip((mean - low) / span, blur, 1 - blur)
    most = 2 * level * (1 - level)  # the deviation of a column that takes only its two ends
    deviation = np.minimum(np.hypot(np.maximum(second.mean[:d] / kept, 0), blur), most)
    # Between a bell curve's variance and that of a two-point column.
    ends = deviation / most
    spread = np.sqrt(math.pi / 2 * deviation**2 * (1 - ends) + deviation / 2 * ends**2)

    # Levels of one OneHot exclude each other, which fixes their covariance.
    covariance = np.where(domain.moments()[1] < 0, -np.outer(level, level), 0.0)
    values, vectors = np.linalg.eigh(np.eye(d) + covariance / np.outer(spread, spread))
    correlation = (vectors * np.maximum(values, max(2 * blur, 0.02))) @ vectors.T

    standard_mean = np.r_[(mean - design.shift) / design.scale, 1][: design.size]
    moment = np.outer(standard_mean, standard_mean)
    moment[:d, :d] += correlation * np.outer(spread / stretch, spread / stretch)
    return kept * moment
