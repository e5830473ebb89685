"""SVG files: the document, what it draws, and the area that this encloses or paints."""
