"""A multicast routing daemon that gives each DiffServ class its own directed tree."""

import sys

from mcmrpd.renamed import Finder

sys.meta_path.insert(0, Finder())

__version__ = "0.1.0"
