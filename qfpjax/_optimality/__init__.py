"""What both tiers know about optima: when a gap is closed, and the KKT conditions."""
