import sys

from treeilqr.cli import main

sys.exit(main())
