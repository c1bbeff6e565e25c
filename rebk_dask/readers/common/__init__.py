"""What all readers share. Nothing here knows a format."""
