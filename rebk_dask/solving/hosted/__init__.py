"""The driver as a task on a worker, and what its client does meanwhile."""
