"""The optimality conditions at a kink that is not read, and is found by samples around x."""
