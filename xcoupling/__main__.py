"""`python -m xcoupling` is the command `xcoupling`."""

import sys

from .cli import main

sys.exit(main())
