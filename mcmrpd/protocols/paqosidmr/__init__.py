"""PAQoSIDMR: branches between domains, found by probing the way that the data will flow."""
