"""Methods for `solve`. Each combines cuts into a step, and knows nothing of their origin."""
