"""Our packets for scapy, which the daemon never imports. Needs the extra `decode`."""
