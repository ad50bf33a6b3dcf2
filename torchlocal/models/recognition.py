"""Which GLM a module computes, from its structure and from made-up parameters and inputs.

Privacy does not rest on this: the module is never run on a row. A mistake would release another model's coefficient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import nn

from torchlocal import checks
from torchlocal.checks import Array
from torchlocal.glm.criteria import Link
from torchlocal.models import copies
from torchlocal.models.probing import Probe, StoredValues

NUDGE = 2.0**-12  # of one parameter: small enough not to saturate a sigmoid, and large beside rounding
INPUT_SIZES = (1.0, 1e-3, 30.0, 1e6)
TOLERANCE = 1e-6
# The largest predictions that are tried, where float64 would soon lose them. A clamp further out only guards rounding.
_REACHES = {Link.SIGMOID: 12.0, Link.SOFTMAX: 12.0, Link.NORMAL: 4.5, Link.EXP: 15.0, Link.LOG_SOFTMAX: 50.0}
MOST_PARAMETERS = 4 * (checks.MAX_FEATURES + 1)
USE_FEATURES = (
    "If the other layers were not trained on these rows, pass them as features= and the last layer as the model. "
    "For other convex models see torchlocal.paper.SmoothOutputPerturbation"
)


def _difference(outputs: Array) -> Array:
    return outputs[:, 1] - outputs[:, 0]


def _normalised(logs: Array) -> Array:
    return np.where(np.abs(special.logsumexp(logs, axis=1)) < TOLERANCE, _difference(logs), math.nan)


# (the number of outputs, the linear predictor behind them). A log-softmax is also two logits, so it comes first.
_INVERSES: dict[Link, tuple[int, Callable[[Array], Array]]] = {
    Link.IDENTITY: (1, np.ndarray.flatten),
    Link.SIGMOID: (1, lambda outputs: special.logit(outputs[:, 0])),
    Link.NORMAL: (1, lambda outputs: special.ndtri(outputs[:, 0])),
    Link.EXP: (1, lambda outputs: np.log(outputs[:, 0])),
    Link.LOG_SOFTMAX: (2, _normalised),
    Link.SOFTMAX: (2, lambda outputs: _normalised(np.log(outputs))),
    Link.LOGITS: (2, _difference),
}


@dataclass(frozen=True)
class Form:
    """The module's output is `link` of w·x + b, where (w, b) = matrix·parameters + offset. Without a bias, b is 0."""

    link: Link
    features: int
    matrix: Array
    offset: Array
    probe: Probe

    @property
    def intercept(self) -> bool:
        return len(self.offset) > self.features

    def parameters_for(self, coefficients: Array) -> Array:
        """The shortest vector of parameters that gives them."""
        return self.matrix.T @ np.linalg.solve(self.matrix @ self.matrix.T, coefficients - self.offset)

    def holds(self, shape: tuple[int, ...]) -> bool:
        """Whether the module computes this for rows of `shape`, flattened, at inputs and predictions of many sizes."""
        generator = np.random.default_rng(0)
        for size, reach in ((size, reach) for size in INPUT_SIZES for reach in (1.0, _REACHES.get(self.link, 1e5))):
            x = size * generator.uniform(-1, 1, (48, self.features))
            scales = np.r_[np.full(self.features, size * math.sqrt(self.features)), 1][: len(self.offset)]
            coefficients = generator.uniform(-1, 1, len(scales)) / scales
            coefficients *= (
                reach / np.abs(x @ coefficients[: self.features] + coefficients[self.features :].sum()).max()
            )
            # What changes no coefficient, such as the sum of two classes' weights, must change no prediction.
            idle = generator.normal(size=self.probe.size) / max(size, 1)
            idle -= self.parameters_for(self.matrix @ idle + self.offset)
            expected = x @ coefficients[: self.features] + coefficients[self.features :].sum()
            try:
                thetas = (self.parameters_for(sign * coefficients) + idle for sign in (1, -1))
                found = [_predictor(self.link, self.probe(theta, x.reshape(len(x), *shape))) for theta in thetas]
            except Exception:
                return False
            if not np.allclose(
                found, [expected, -expected], rtol=0, atol=TOLERANCE * (reach + size * np.abs(self.offset).max())
            ):
                return False
        return True


def recognise(module: nn.Module, width: int | None) -> Form:
    """`width` is the domain's number of columns, if it has one. Raises unless the module is a GLM."""
    _check_structure(module)
    causes = []
    for training in (True, False):  # the loss was applied in training mode, unless that is random
        probe = Probe(module, training)
        for features in _widths(module, width):
            try:
                return _form(probe, features)
            except StoredValues:
                raise _refusal(
                    module,
                    "it uses a buffer or a stored tensor, which may have been computed from the rows. If it is public, "
                    "move that step into a module of its own, and pass it as features=",
                ) from None
            except _Misfit as misfit:
                causes.append((0, str(misfit)))
            except Exception as error:
                causes.append((1, f"on made-up rows of {features} columns it fails: {error}"))
    raise _refusal(module, _hidden_layers(module) or min(causes, key=lambda cause: cause[0])[1])


class _Misfit(Exception):
    """The module runs at this width, but is no GLM."""


def _check_structure(module: nn.Module) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(module).__name__}")
    for name, layer in copies.layers(module):
        if isinstance(layer, torch.jit.ScriptModule):
            raise _refusal(module, "it is TorchScript; pass the module that it was made from")
        if isinstance(layer, nn.modules.batchnorm._NormBase):
            raise _refusal(module, f"its batch norm {name!r} holds statistics of the rows. {USE_FEATURES}")
    found = copies.parameters(module).values()
    if any(map(nn.parameter.is_lazy, found)):
        raise _refusal(module, "its lazy layer has no shape yet; run it once, or use nn.Linear")
    if not found or not all(parameter.is_floating_point() for parameter in found):
        raise _refusal(module, "it has no parameters, or some that are not floats")
    if cause := _hidden_layers(module) if sum(p.numel() for p in found) > MOST_PARAMETERS else None:
        raise _refusal(module, cause)
    checks.feature_count(max(max(parameter.shape, default=1) for parameter in found))
    if sum(parameter.numel() for parameter in found) > MOST_PARAMETERS:
        raise _refusal(module, "it has more parameters than a GLM of two classes; compare one class with the rest")


def _widths(module: nn.Module, width: int | None) -> list[int]:
    """The likely numbers of features. Large ones come first, since one column may be broadcast to many."""
    shapes = [parameter.shape for parameter in copies.parameters(module).values()]
    total = sum(shape.numel() for shape in shapes)
    named = {size for shape in shapes for size in shape}
    others = {total, total - 1, total // 2, total // 2 - 1, sum(shape[-1] for shape in shapes if len(shape) > 1), width}
    likely = [shape[1] for shape in shapes if len(shape) == 2 and len(shapes) <= 2 and shape[1] > 2]
    found = likely + sorted((size for size in named | others if size), reverse=True)
    return [size for size in dict.fromkeys(found) if 1 <= size <= min(total, checks.MAX_FEATURES)]


def _form(probe: Probe, features: int) -> Form:
    basis = np.r_[np.eye(features), np.zeros((1, features))]
    outputs = np.array([probe(theta, basis) for theta in np.r_[np.zeros((1, probe.size)), NUDGE * np.eye(probe.size)]])
    if (count := outputs.shape[2]) > 2:
        raise _Misfit(
            f"it has {count} outputs, and only one output or two classes can be released. Compare one class with the "
            "rest, with nn.Linear(d, 1) and BCEWithLogitsLoss, or see torchlocal.paper.SmoothOutputPerturbation"
        )
    if np.isnan(probe(np.full(probe.size, 0.01), basis + np.linspace(1, 2, len(basis))[:, None])).any():
        raise StoredValues
    for link in (link for link, (needed, _) in _INVERSES.items() if needed == count):
        found = _predictor(link, outputs.reshape(-1, count)).reshape(len(outputs), -1)
        if not np.isfinite(found).all():
            continue
        found[:, :-1] -= found[:, -1:]
        matrix, offset = _tidied((found[1:] - found[0]).T / NUDGE), _tidied(found[0])
        size = features + bool(matrix[-1].any() or offset[-1])
        form = Form(link, features, matrix[:size], offset[:size], probe)
        if np.linalg.matrix_rank(form.matrix, 1e-9) == size and form.holds((features,)):
            return form
    raise _Misfit(
        "its output is not w·x + b for each row, with a free weight for every column, alone or through a final "
        f"sigmoid, softmax or exp. {USE_FEATURES}"
    )


def _predictor(link: Link, outputs: Array) -> Array:
    with np.errstate(all="ignore"):
        return _INVERSES[link][1](outputs)


def _tidied(values: Array) -> Array:
    """Exactly 0 or ±1 where only rounding says otherwise."""
    return np.where(np.abs(values - values.round()) < 1e-10, values.round(), values)


def _hidden_layers(module: nn.Module) -> str | None:
    learnt = [repr(name) for name, layer in copies.layers(module) if any(True for _ in layer.parameters(recurse=False))]
    if len(learnt) < 2:
        return None
    return (
        f"it has several layers that were learnt from the rows ({', '.join(learnt[:4])}), so one person could change "
        f"every row's features. {USE_FEATURES}"
    )


def _refusal(module: nn.Module, cause: str) -> Exception:
    return ModelError(
        f"model must be a generalised linear model, and this {type(copies.unwrapped(module)).__name__} is not: {cause}"
    )


class ModelError(TypeError, ValueError):
    """A module that is not a GLM. Version 0.1.0 raised either base, depending on the cause."""
