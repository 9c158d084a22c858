"""Read prices, returns and option quotes from files as people save them."""
