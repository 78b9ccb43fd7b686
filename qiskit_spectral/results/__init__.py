"""What calls return: pub results, plans and landscapes. Private."""
