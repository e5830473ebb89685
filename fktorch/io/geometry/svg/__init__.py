"""SVG files: the document, what it draws, and the area that this encloses or paints.

No simplifier does this for us: usvg drops Inkscape's labels, strays from a circle by 1e-4 of its
size and leaves clips and masks to its caller. picosvg drops unpainted outlines, and neither it
nor svgelements applies masks or limits `use`.
"""
