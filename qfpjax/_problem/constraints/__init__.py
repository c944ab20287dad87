"""Constraint kinds. Each says how deep a cut its functions allow."""
