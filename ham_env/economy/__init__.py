"""Parameters, utility, budget set, income and firm: the economics, with no state of its own."""
