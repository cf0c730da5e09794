"""The Gymnasium environments, and the wrappers that let their prices move. Start with `household.py`.

household.py    one household at fixed prices
vector.py       many of them, stepped with array operations
equilibrium.py  the markets: a population and a firm around either environment
common.py       the spec, the spaces and the rendering that both environments share
translation.py  any policy, behind any supported wrappers, as a policy of the economy itself
"""
