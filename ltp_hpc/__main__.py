import sys

from ltp_hpc.cli.main import main

sys.exit(main())
