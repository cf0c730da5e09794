"""Households who are born, work, retire and die. Age is a column of their states."""
