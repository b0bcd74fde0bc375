"""The router side of IGMP."""
