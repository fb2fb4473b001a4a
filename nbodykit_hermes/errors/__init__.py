"""How far values from a mesh are from exact sums, and the warnings that follow from that."""
