"""Exact value iteration on the faces of the simplex that the start belief can reach."""
