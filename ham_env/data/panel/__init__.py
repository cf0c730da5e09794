"""Income panels: from a survey file to a finite chain of labour levels."""

from ham_env.data.panel.clean import DEFAULT_FLOOR, Panel, read_panel
from ham_env.data.panel.groups import MAX_LEVELS, IncomeGroups, group_incomes

__all__ = ["DEFAULT_FLOOR", "MAX_LEVELS", "IncomeGroups", "Panel", "group_incomes", "read_panel"]
