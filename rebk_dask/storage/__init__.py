"""Files wherever they lie. All reading and writing of URLs goes through `location.Location`."""
