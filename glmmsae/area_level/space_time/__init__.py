"""Area effects that are correlated in space or time."""
