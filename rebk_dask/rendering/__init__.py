"""HTML, SVG and plots of records. It imports no other layer, so any of them can show itself."""
