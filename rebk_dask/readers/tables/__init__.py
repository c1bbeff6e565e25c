"""Tables, whose columns have names and of which some may be b.

Each format has one reader, which gives a `CellTable` or an `ArrowTable`. A solve takes either as
a stream of numbers, and a regression takes it as columns (`columns.py`).
"""
