"""A router among other domains: the BGP feed, the RIBs and MSDP."""
