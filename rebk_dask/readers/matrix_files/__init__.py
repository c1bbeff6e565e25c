"""Files that hold matrices, one format a module."""
