"""Reading a matrix a tile at a time: the back ends, the cache, and panels of rows."""
