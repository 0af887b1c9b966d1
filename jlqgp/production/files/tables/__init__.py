"""CSV, TSV and xlsx tables: finding the header, reading the cells, and exporting results.

A file is read in steps. `_grid` cuts it into cells, `_headers` recognises the columns, and
`_table_file` picks the header row and the data rows, which make a `_table.DataTable`.
"""
