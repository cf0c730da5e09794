"""Published figures and tables, computed again."""
