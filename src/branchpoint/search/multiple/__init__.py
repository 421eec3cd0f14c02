"""Every point where m modes meet, in a box of m − 1 complex parameters."""
