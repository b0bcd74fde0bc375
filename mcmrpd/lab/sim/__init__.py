"""The simulator: the daemon's own routers, on a seeded virtual clock."""
