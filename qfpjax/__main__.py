import sys

from qfpjax._cli.main import main

sys.exit(main())
