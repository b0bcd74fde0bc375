"""Labs in network namespaces, with real daemons and real sockets."""
