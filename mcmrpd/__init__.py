"""A multicast routing daemon that gives each DiffServ class its own directed tree."""

__version__ = "0.1.0"
