"""Ψ: what a population of households does under a policy, and the prices that clear its market."""
