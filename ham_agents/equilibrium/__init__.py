"""ConcaveHAM: Algorithm 1 of Xu et al. (2023), its price search, its results and their intervals."""
