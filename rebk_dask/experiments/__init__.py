"""The test problems, tables and figures of the paper."""
