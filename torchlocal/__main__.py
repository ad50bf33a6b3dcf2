import sys

from torchlocal.cli import run

sys.exit(run())
