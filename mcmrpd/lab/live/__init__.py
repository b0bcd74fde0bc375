"""A lab that goes on running, to be watched with `mcmrpctl web`."""
