import sys

from mcmrpd.lab.main import main

sys.exit(main())
