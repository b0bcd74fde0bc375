"""Models of the protocols that ours are compared with. They have no messages, only outcomes."""
