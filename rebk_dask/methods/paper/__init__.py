"""The methods of Du, Si and Sun, exactly as published."""
