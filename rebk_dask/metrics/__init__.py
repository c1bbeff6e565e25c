"""The metrics M of a chain, one a file. Each states its price before it is made."""
