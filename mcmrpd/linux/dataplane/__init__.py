"""Data planes: the kernel mechanisms that forward packets, behind one interface."""
