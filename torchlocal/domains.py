"""Where version 0.1.0 kept the domains, and where its pickles look for them."""

import sys

from torchlocal.glm import domains

sys.modules[__name__] = domains
