"""What a user trained with: a module, a loss, an optimizer and public features, read from public facts alone."""

from torchlocal.models.decay import Penalty
from torchlocal.models.features import Features
from torchlocal.models.trained import Trained

__all__ = ["Features", "Penalty", "Trained"]
