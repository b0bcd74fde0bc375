"""Labs: one file describes a network and its scenario, for namespaces or for the simulator."""
