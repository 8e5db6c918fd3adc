import sys

from copes.cli import main

sys.exit(main())
