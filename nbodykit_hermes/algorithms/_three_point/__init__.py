"""The sums over triplets, and the estimator, behind TriSphere3PCF."""
