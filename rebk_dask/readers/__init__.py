"""Arrays and files of every kind, one kind a module, as tiles or as a stream."""
