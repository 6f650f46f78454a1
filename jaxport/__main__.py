"""`python -m jaxport` is the `jaxport` command."""

import sys

from jaxport.cli.main import main

sys.exit(main())
