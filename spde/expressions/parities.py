"""The sign that a function takes under a reflection. Parities multiply as the functions do."""

ODD = -1
EVEN = 1
NO_PARITY = 0
