"""The fields, sums and moments behind CountsInCells."""
