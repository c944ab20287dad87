"""The interior-point method: one loop, and the stages that use it."""
