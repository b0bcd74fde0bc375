"""MCMRP, the multi-class multicast routing protocol."""
