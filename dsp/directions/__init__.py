"""Direction finding: from the channels' covariance to bearings."""
