"""The `_batch` calls: the same loop, driven from the host over chunks, devices and hosts."""
