"""The tc data plane: an eBPF program, which starts in forward.c, and the daemon's side of it."""
