"""Who is affected: the rows' own bounds, their projections, rules and policies."""
