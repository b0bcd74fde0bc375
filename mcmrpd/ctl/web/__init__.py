"""`mcmrpctl web`: a live, read-only picture of the domain, for a browser."""
