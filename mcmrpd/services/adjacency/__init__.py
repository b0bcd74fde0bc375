"""Neighbours: hellos, liveness, a reliable stream to each, and the measured quality of links."""
