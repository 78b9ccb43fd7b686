"""What a device is, and an adapter for each kind of inner estimator. Private."""
