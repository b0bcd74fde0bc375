"""MSDP (RFC 3618): telling other domains of our sources, and hearing of theirs."""
