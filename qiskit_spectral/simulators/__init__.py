"""Three ways to simulate a fake or Aer backend, and the estimator that chooses one. Private."""
