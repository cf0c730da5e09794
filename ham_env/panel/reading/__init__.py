"""From a survey file to a tidy table of incomes."""
