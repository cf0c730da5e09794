"""From a tidy table of incomes to shocks."""
