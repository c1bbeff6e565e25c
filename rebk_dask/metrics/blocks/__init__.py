"""The metrics M_i of chains whose matrix is split into many blocks of rows."""
