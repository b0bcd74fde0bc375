"""One router: the protocols and services, and the wiring between them."""
