"""Drawing results, with matplotlib."""
