"""Tables in files. Each format's module has `dumps` and `loads`, between text and a `FlatTable`."""
