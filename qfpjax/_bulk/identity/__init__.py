"""What identifies a run: the hashes and probes that its manifest holds."""
