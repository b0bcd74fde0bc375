"""A router among other domains: its borders, the BGP feed and the RIBs, MSDP and PAQoSIDMR."""
