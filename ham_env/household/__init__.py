"""The household problem: the backward step, and its solution at given prices."""
