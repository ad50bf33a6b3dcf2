"""torch's own losses, each as the GLM loss that has the same minimiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from torch import nn
from torch.nn import functional

from torchlocal import checks
from torchlocal.glm import families
from torchlocal.glm.losses import GLMLoss, LogisticLoss, SquaredLoss


class Link(Enum):
    """What a model outputs."""

    IDENTITY = "one number that is linear in x"
    SIGMOID = "a sigmoid's probability"
    NORMAL = "a normal distribution's probability"
    EXP = "an exponential"
    LOGITS = "two logits"
    SOFTMAX = "a softmax's probabilities"
    LOG_SOFTMAX = "a log-softmax"


_SUITED = {
    Link.IDENTITY: "BCEWithLogitsLoss for labels, MSELoss or HuberLoss for numbers, or PoissonNLLLoss for counts",
    Link.SIGMOID: "BCELoss",
    Link.NORMAL: "BCELoss",
    Link.EXP: "PoissonNLLLoss(log_input=False)",
    Link.LOGITS: "CrossEntropyLoss",
    Link.SOFTMAX: "CrossEntropyLoss, on the model without its softmax",
    Link.LOG_SOFTMAX: "NLLLoss",
}
_ABSOLUTE = "the absolute error has no curvature to work with; use HuberLoss or RobustLoss, with a small delta or scale"


@dataclass(frozen=True)
class Criterion:
    """The user's loss of a row is `factor` times `loss`, plus a constant.

    Attributes:
        reduction: "mean", "sum" or "none", or "weighted" for a mean over the sum of the rows' class weights.
    """

    loss: GLMLoss
    factor: float = 1.0
    reduction: str = "mean"


def criterion(loss: Any, link: Link | None = None) -> Criterion:
    """`link` is what the model outputs. Without one, it is whatever suits the loss."""
    loss = next((kind() for function, kind in _FUNCTIONS if loss is function), loss)
    if isinstance(loss, GLMLoss):
        _require(loss, link, Link.IDENTITY)
        loss.check()
        return Criterion(loss, 1.0, getattr(loss, "reduction", "mean"))
    for kind, read in _READERS.items():
        if isinstance(loss, kind) and type(loss).forward is kind.forward:
            found = read(loss, link)
            return found if loss.reduction == "mean" else Criterion(found.loss, found.factor, str(loss.reduction))
    raise TypeError(
        f"loss must be an instance of a GLMLoss, such as LogisticLoss(), or of torch's "
        f"{', '.join(kind.__name__ for kind in _READERS if kind is not nn.L1Loss)}, not {loss!r}"
    )


def _require(loss: nn.Module, link: Link | None, *allowed: Link) -> None:
    if link is not None and link not in allowed:
        raise ValueError(
            f"the model outputs {link.value}, but {type(loss).__name__} takes {allowed[0].value}, so together they "
            f"are no generalised linear model. Use {_SUITED[link]}"
        )


def _weights(loss: nn.Module, name: str, count: int) -> np.ndarray:
    given = getattr(loss, name, None)
    weights = np.ones(count) if given is None else checks.finite_array(name, given).ravel()
    if len(weights) != count or not (weights > 0).all():
        wanted = "one positive number, the same for all rows" if count == 1 else "two positive numbers, one a class"
        raise ValueError(f"{type(loss).__name__}'s {name} must be {wanted}")
    return weights


def _logistic(weights: np.ndarray, smoothing: float = 0.0, reduction: str = "mean") -> Criterion:
    """For the weights of the two classes."""
    factor = float(weights.max())
    if weights[0] == weights[1] and not smoothing:
        return Criterion(LogisticLoss(), factor, reduction)
    negative, positive = (weights / factor).tolist()
    return Criterion(families.WeightedLogisticLoss(negative, positive, smoothing), factor, reduction)


def _margin(loss: nn.SoftMarginLoss, link: Link | None) -> Criterion:
    _require(loss, link, Link.IDENTITY)
    signed = LogisticLoss()
    signed.takes_zero = False
    return Criterion(signed)


def _with_logits(loss: nn.BCEWithLogitsLoss, link: Link | None) -> Criterion:
    _require(loss, link, Link.IDENTITY)
    return _logistic(np.r_[1, _weights(loss, "pos_weight", 1)] * _weights(loss, "weight", 1))


def _probability(loss: nn.BCELoss, link: Link | None) -> Criterion:
    _require(loss, link, Link.SIGMOID, Link.NORMAL)
    return Criterion(families.ProbitLoss() if link is Link.NORMAL else LogisticLoss(), _weights(loss, "weight", 1)[0])


def _classes(loss: nn.CrossEntropyLoss | nn.NLLLoss, link: Link | None) -> Criterion:
    _require(loss, link, *[Link.LOGITS] * isinstance(loss, nn.CrossEntropyLoss), Link.LOG_SOFTMAX)
    if loss.ignore_index in (0, 1):
        raise ValueError("ignore_index leaves only one class to fit")
    weights, smoothing = _weights(loss, "weight", 2), getattr(loss, "label_smoothing", 0.0)
    if weights[0] == weights[1]:  # torch's mean divides by the weights
        return _logistic(weights / (weights if loss.reduction == "mean" else 1), smoothing)
    return _logistic(weights, smoothing, "weighted")


def _squared(loss: nn.MSELoss, link: Link | None) -> Criterion:
    _require(loss, link, Link.IDENTITY)
    return Criterion(SquaredLoss(), 2.0)


def _huber(loss: nn.HuberLoss | nn.SmoothL1Loss, link: Link | None) -> Criterion:
    _require(loss, link, Link.IDENTITY)
    width = loss.delta if isinstance(loss, nn.HuberLoss) else loss.beta
    if width == 0:
        raise ValueError(f"{type(loss).__name__} of width 0 is L1Loss, and {_ABSOLUTE}")
    if math.isinf(width):
        raise ValueError(f"{type(loss).__name__} of infinite width is a squared error; use MSELoss")
    return Criterion(families.HuberLoss(width), 1.0 if isinstance(loss, nn.HuberLoss) else 1 / width)


def _absolute(loss: nn.L1Loss, link: Link | None) -> Criterion:
    raise ValueError(f"L1Loss cannot be released: {_ABSOLUTE}")


def _poisson(loss: nn.PoissonNLLLoss, link: Link | None) -> Criterion:
    _require(loss, link, Link.IDENTITY if loss.log_input else Link.EXP)
    if not loss.log_input and loss.eps > 1e-6:
        raise ValueError("PoissonNLLLoss with so large an eps is not Poisson's likelihood; leave eps at its default")
    return Criterion(families.PoissonLoss())


_READERS: dict[type[nn.Module], Callable[[Any, Link | None], Criterion]] = {
    nn.BCEWithLogitsLoss: _with_logits,
    nn.BCELoss: _probability,
    nn.CrossEntropyLoss: _classes,
    nn.NLLLoss: _classes,
    nn.SoftMarginLoss: _margin,
    nn.MSELoss: _squared,
    nn.HuberLoss: _huber,
    nn.SmoothL1Loss: _huber,
    nn.PoissonNLLLoss: _poisson,
    nn.L1Loss: _absolute,
}
_FUNCTIONS: list[tuple[Callable, type[nn.Module]]] = [
    (functional.binary_cross_entropy_with_logits, nn.BCEWithLogitsLoss),
    (functional.binary_cross_entropy, nn.BCELoss),
    (functional.cross_entropy, nn.CrossEntropyLoss),
    (functional.nll_loss, nn.NLLLoss),
    (functional.soft_margin_loss, nn.SoftMarginLoss),
    (functional.mse_loss, nn.MSELoss),
    (functional.huber_loss, nn.HuberLoss),
    (functional.smooth_l1_loss, nn.SmoothL1Loss),
    (functional.poisson_nll_loss, nn.PoissonNLLLoss),
    (functional.l1_loss, nn.L1Loss),
]
