"""Labs: one file describes a network and its story, for namespaces or for the simulator."""
