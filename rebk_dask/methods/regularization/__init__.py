"""Noisy problems: stopping at the noise, and a path of strengths with a choice among them."""
