import sys

from mcmrpd.daemon.main import main

sys.exit(main())
