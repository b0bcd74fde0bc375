"""The mroute data plane: the kernel's own multicast routing, and nftables for the classes."""
