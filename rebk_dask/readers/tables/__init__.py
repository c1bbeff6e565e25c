"""Tables, whose columns have names and of which some may be b."""
