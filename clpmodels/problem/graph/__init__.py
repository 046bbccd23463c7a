"""Causal graphs that give linear programs: from edges to types, and from queries to targets."""
