"""Listening to the BGP daemon on this router, for the M-RIB and the G-RIB."""
