"""What the metrics that factor G = BᴴB share: its inverse, and its null space."""
