"""From a table's headings and cells to times, places and values in SI units."""
