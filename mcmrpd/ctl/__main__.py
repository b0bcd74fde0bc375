import sys

from mcmrpd.ctl.main import main

sys.exit(main())
