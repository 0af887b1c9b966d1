"""CSV, TSV and xlsx tables: finding the header, reading the cells, and exporting results."""
