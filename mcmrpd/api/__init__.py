"""All that protocols may tell and ask each other. The router carries it: see `router.wiring`."""
