"""The second tier: one cutting-plane loop with valid cuts, for the members that are left."""
