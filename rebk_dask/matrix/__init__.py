"""The matrix as a grid of tiles: partitions, back ends and the store."""
