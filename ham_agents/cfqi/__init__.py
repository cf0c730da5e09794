"""Concave Fitted Q-Iteration: Algorithm 2 of Xu et al. (2023)."""
