"""Perfect-foresight paths from one equilibrium to the next, and who gains along them."""
