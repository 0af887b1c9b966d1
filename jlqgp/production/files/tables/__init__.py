"""Tables in text files and workbooks: finding the header, reading cells, and exporting results.

A file is read in steps. `_grid` and `_workbook` cut it into cells, `_headers` recognises the
columns, `_header_row` picks the header row of a `_table.DataTable`, and `_table_file` its data
rows. `_contents` says what a column holds, for the questions of `_inquiry`.
"""
