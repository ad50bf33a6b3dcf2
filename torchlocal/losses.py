"""Where version 0.1.0 kept the losses, and where its pickles look for them."""

import sys

from torchlocal.glm import losses

sys.modules[__name__] = losses
