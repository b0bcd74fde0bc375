"""What an operator can see of a router and ask of it. It reads the protocols' state."""
