"""One router: the protocols joined together, and the views of their state."""
