"""The paper's iteration: one loop, which is given its stopping rule."""
