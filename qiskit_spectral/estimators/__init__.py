"""The two estimators: their options, reading a pub, and the choice of method. Private."""
