"""What several protocols use and none owns: adjacencies, opaque LSAs and the borders."""
