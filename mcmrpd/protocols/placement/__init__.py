"""Placing heavy streams by their rate. Start with `protocol`."""
