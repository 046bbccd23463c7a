"""Kinds of outcome: how a column is read as each row's response."""
