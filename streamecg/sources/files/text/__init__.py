"""One reader for the tables that watches, straps, boards and spreadsheets write."""
