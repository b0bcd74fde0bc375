"""The protocols, as state machines with no I/O and no clock."""
