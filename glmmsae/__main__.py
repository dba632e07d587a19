import sys

from glmmsae.cli import main

sys.exit(main())
