"""What `mcmrpctl show` prints. Each view is one function here: see `management.catalog`."""
