"""Tall, thin tables in files, which are reduced to a triangle as they are read."""
