"""Duals that are functions of a numeric outcome, for targets that compare two arms."""
