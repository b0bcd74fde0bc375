"""QoS-BGMP: one bidirectional tree between domains, for groups whose members all may send."""
