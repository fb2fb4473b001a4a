"""The bins, sums and estimator behind FilteredCorrelation."""
