"""d3rlpy in both directions: its algorithms as our learners, and CFQI as one of its algorithms."""
