"""Ways to watch a solve."""
