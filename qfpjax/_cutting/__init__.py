"""Exact projection onto linear rows and many remembered cuts, and what its multipliers prove."""
