# A block of rows: how it is loaded, and the products of its columns.
