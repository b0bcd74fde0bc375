"""The links to other domains, which PAQoSIDMR, QoS-BGMP and PIM share. Start in service.py."""
