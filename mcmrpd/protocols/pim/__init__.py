"""As much of PIM-SM (RFC 7761) as a border with a domain without classes needs."""
