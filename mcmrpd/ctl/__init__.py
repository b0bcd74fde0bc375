"""mcmrpctl. It imports only the standard library, so that it starts at once."""
