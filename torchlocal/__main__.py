import sys

from torchlocal.cli import main

sys.exit(main())
