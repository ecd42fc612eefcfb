"""The file formats of tables. Each module has `dumps` and `loads`, between text and a `FlatTable`."""
