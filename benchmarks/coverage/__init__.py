"""One table of coverage: every design under every sampling, and single hard cases."""
