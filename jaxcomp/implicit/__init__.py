"""Derivatives of a solution, from its optimality conditions. No method is known here."""
